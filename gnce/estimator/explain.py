"""What `gnce explain` answers, as JSON: a query's basic graph patterns, and its tree with a figure at each operator."""

from collections import deque
from dataclasses import dataclass
from typing import Any

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.estimator.whole_answers import answer_plan
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.logical_plan.bounds import without_last_extends
from gnce.logical_plan.lowering import lower
from gnce.logical_plan.nodes import Plan, Service, Window, basic_pattern, members
from gnce.logical_plan.outputs import Output, operators_of
from gnce.sparql.algebra import HIDDEN, WholeQuery
from gnce.sparql.labels import prefixes_of, shortened
from gnce.sparql.outlines import Block, left_out, outline_of
from gnce.sparql.parsing import parse_any, parse_whole
from gnce.sparql.query import Query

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
        plan, tops = lower(query, self.rows), list[Json]()
        top = operators_of(plan, is_ask=self.rows and query.form == "ASK")
        pending, known, figures_left = deque([(top, tops, False)]), dict[Output, Json](), MAX_FIGURES
        while pending:
            operator, siblings, is_remote = pending.popleft()
            output = operator.output
            if is_remote:
                figure = {"skipped": _REMOTE}
            elif needs := sorted(name for own in members(operator.needs) if HIDDEN not in (name := plan.names[own])):
                figure = {"skipped": f"It reads {', '.join(needs)} from outside its group."}
            elif not figures_left:
                figure = {"skipped": f"Only the {MAX_FIGURES} operators nearest to the top get a figure."}
            else:
                part = plan if operator is top else Plan(output.root, output.window, plan.names)
                figure = known[output] = known.get(output) or self._figure(part, query if operator is top else None)
                figures_left -= 1
            details, children = [shortened(line, prefix_of) for line in operator.details], list[Json]()
            siblings.append({"operator": operator.name, "details": details, **figure, "children": children})
            pending += ((child, children, is_remote or operator.name == "SERVICE") for child in operator.children)
        return tops[0]

    def _figure(self, plan: Plan, query: WholeQuery | None) -> Json:
        """The plan of a whole `query` gets the figure that `gnce estimate` gives."""
        if plan.root.contains(Service):
            return {"skipped": "It builds on SERVICE, whose graph gnce does not have."}
        if query is not None:
            parsed = parse_any(query, rows=self.rows)
            pattern = parsed if isinstance(parsed, Query) else None
        else:
            pattern = basic_pattern(without_last_extends(plan.root)) if plan.window == Window() else None
        figure = self._estimate(pattern, plan)
        if self.graph is None:
            return figure
        try:
            return figure | {"count": count_query(self.graph, plan if pattern is None else pattern, True)}
        except QueryError as error:
            return {"skipped": str(error)} | figure

    def _estimate(self, pattern: Query | None, plan: Plan) -> Json:
        estimator = self.estimator
        if pattern is None and not estimator.model.preset.needs_index:
            return {"skipped": f"The preset {estimator.preset} takes one basic graph pattern. Use probe or compact."}
        try:
            if pattern is None:
                return _fields(answer_plan(estimator.model, plan, self.open_world))
            return _fields(estimator.estimate(pattern, open_world=self.open_world))
        except QueryError as error:
            return {"skipped": str(error)}


def _fields(estimate: Estimate) -> Json:
    return {key: value for key, value in estimate.to_json().items() if key != "left_out"}
