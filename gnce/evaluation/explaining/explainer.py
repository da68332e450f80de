"""What `gnce explain` answers, as JSON: a query's basic graph patterns, and its tree with a figure at each operator."""

from collections import deque
from dataclasses import dataclass
from typing import Any

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.evaluation.batches import estimate_or_refusal
from gnce.evaluation.explaining.labels import prefixes_of, shortened
from gnce.evaluation.explaining.operators import operators_of
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.sparql.algebra import Service, WholeQuery
from gnce.sparql.outlines import Block, left_out, outline_of
from gnce.sparql.parsing import parse_any, parse_whole
from gnce.sparql.query import Query
from gnce.sparql.scopes import descendants

Json = dict[str, Any]
MAX_FIGURES = 64
"""Each takes a query of its own, so only those operators get one that are nearest to the top."""
_REMOTE = "It is for another endpoint's graph."


@dataclass(frozen=True)
class Explainer:
    estimator: Estimator
    open_world: bool = False
    rows: bool = False
    graph: Graph | None = None
    """Where to count each operator's output exactly."""

    def explain(self, source: Any) -> Json:
        """`source` is a query, or that of a workload's record."""
        if isinstance(source, QueryError):
            raise source
        query = parse_whole(source, self.estimator.prefixes)
        blocks, constructs, modifiers = outline_of(query)
        prefix_of = {iri: name for name, iri in prefixes_of(source, self.estimator.prefixes).items()}
        return {
            "patterns": list(map(self._pattern, blocks)),
            "constructs": constructs,
            "left_out": modifiers,
            "tree": self._tree(query, prefix_of) | {"left_out": left_out(query, self.rows)},
        }

    def _pattern(self, block: Block) -> Json:
        query = Query(block.atoms)
        described = {"within": block.within, "triples": query.patterns}
        if "SERVICE" in block.within:
            return described | {"skipped": "it is for another endpoint's graph"}
        if len(query.patterns) > MAX_PATTERNS:
            return described | {"skipped": f"it has more than {MAX_PATTERNS} triple patterns"}
        return described | _fields(self.estimator.estimate(query, open_world=self.open_world))

    def _tree(self, query: WholeQuery, prefix_of: dict[str, str]) -> Json:
        top, tops = operators_of(query, self.rows), list[Json]()
        pending, known, figures_left = deque([(top, tops, False)]), dict[WholeQuery, Json](), MAX_FIGURES
        while pending:
            operator, siblings, is_remote = pending.popleft()
            if is_remote:
                figure = {"skipped": _REMOTE}
            elif operator.needs:
                figure = {"skipped": f"It reads {', '.join(sorted(operator.needs))} from outside its group."}
            elif not figures_left:
                figure = {"skipped": f"Only the {MAX_FIGURES} operators nearest to the top get a figure."}
            elif operator is top:  # So that the figure is the one that `gnce estimate` gives.
                figure = known[WholeQuery(top.output(), dropped=query.dropped)] = self._figure(query, self.rows)
                figures_left -= 1
            else:
                output = WholeQuery(operator.output(), dropped=query.dropped)
                figure = known[output] = known.get(output) or self._figure(output, rows=True)
                figures_left -= 1
            details, children = [shortened(line, prefix_of) for line in operator.details], list[Json]()
            siblings.append({"operator": operator.name, "details": details, **figure, "children": children})
            pending += ((child, children, is_remote or operator.name == "SERVICE") for child in operator.children)
        return tops[0]

    def _figure(self, query: WholeQuery, rows: bool) -> Json:
        if any(isinstance(part, Service) for part in descendants(query.select if rows else query.select.where)):
            return {"skipped": "It builds on SERVICE, whose graph gnce does not have."}
        parsed = parse_any(query, rows=rows)
        if isinstance(parsed, Query) or self.estimator.model.preset.needs_index:
            answer = estimate_or_refusal(self.estimator, parsed, self.open_world, rows)
            figure = _fields(answer) if isinstance(answer, Estimate) else {"skipped": str(answer)}
        else:
            figure = {
                "skipped": f"The preset {self.estimator.preset} takes one basic graph pattern. Use probe or compact."
            }
        if self.graph is None:
            return figure
        try:
            return figure | {"count": count_query(self.graph, parsed, rows)}
        except QueryError as error:
            return {"skipped": str(error)} | figure


def _fields(estimate: Estimate) -> Json:
    return {key: value for key, value in estimate.to_json().items() if key != "left_out"}
