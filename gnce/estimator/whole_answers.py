"""A whole query's answer: its sample, the network's estimate from that, and then its OFFSET and LIMIT."""

import math

from gnce.bgp.probe.effort import Budget
from gnce.errors import QueryError
from gnce.estimator.answering import EXACT
from gnce.estimator.estimate import Estimate, checked
from gnce.estimator.model import Model
from gnce.estimator.new_entities import margins, unknown_terms, with_peers
from gnce.execute.graph import Graph
from gnce.execute.samples import Sample
from gnce.execute.sampling import sample_rows
from gnce.logical_plan.bounds import union_branches, without_optionals
from gnce.logical_plan.lowering import lower
from gnce.logical_plan.nodes import Node, Plan, Window, basic_pattern
from gnce.logical_plan.terms import longest_needle
from gnce.numeric import CEILING, EXACT_BELOW
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.outlines import left_out, outline_of
from gnce.summary.graph import ColouredGraph
from gnce.summary.whole.spreading import estimate_whole


def answer_whole(model: Model, query: WholeQuery, rows: bool, open_world: bool) -> Estimate:
    if not model.preset.needs_index:
        _, constructs, modifiers = outline_of(query)
        used = " and ".join([*constructs, *(modifiers if rows else ())]) or "more than 64 triple patterns"
        raise QueryError(
            f"The query uses {used}, but a model of the preset {model.manifest.preset} holds no triples, and takes one "
            "basic graph pattern. Use the preset probe or compact; `gnce explain` shows each group of patterns."
        )
    return answer_plan(model, lower(query, rows), open_world, left_out(query, rows))


def answer_plan(model: Model, plan: Plan, open_world: bool, omitted: tuple[str, ...] = ()) -> Estimate:
    """The model's preset must take whole queries. `omitted` names what the query has and the plan lacks."""
    unknown = unknown_terms(model.graph, plan.root)
    is_guess = open_world and bool(unknown)
    sampled = with_peers(model.graph, plan, unknown) if is_guess and model.graph.has_triples else plan
    sample = sample_whole(model.graph, sampled, model.budget, is_guess)
    if sample.is_exact and not is_guess and (count := plan.window.kept_of(float(sample.estimate))) < EXACT_BELOW:
        return checked(count, count, count, count, True, tuple(sorted(unknown)), omitted, count)
    value, low, high = model.whole_queries.predict(sample)
    least, most, window = sample.lower_bound, sample.upper_bound, sample.window
    if is_guess:
        below, above = margins(model, plan.root, unknown)
        value, low, high, least, most = max(value, 1.0), low / below, max(high, 1.0) * above, 0.0, math.inf
    if (is_guess or not sample.is_exact) and least < window.end:
        least = max(least, min(_lower_bound(model, plan, is_guess), EXACT_BELOW))
        if value < least:  # The interval moves up with the value.
            value, high = least, min(high * least / value, most)
        low = max(low, least)
    value, low, high, least, most = (window.kept_of(float(number)) for number in (value, low, high, least, most))
    is_exact = most == 0 or (least == most < EXACT_BELOW and not is_guess)
    most = most if most < EXACT_BELOW else math.nextafter(most, math.inf)  # A large LIMIT may have been rounded down.
    value = value if is_exact else min(max(value, 1.0), CEILING)
    figures = value, min(low, value), max(high, value), most
    return checked(*figures, is_exact, tuple(sorted(unknown)), omitted, least)


def sample_whole(graph: Graph, plan: Plan, budget: Budget, open_world: bool = False) -> Sample:
    """From the index or from a summary. Only a summary reads `open_world`: for the index, see `with_peers`."""
    if isinstance(graph, ColouredGraph):
        sample = estimate_whole(graph, plan, open_world)
    else:
        sample = sample_rows(graph, plan, budget)
    return sample if sample.is_exact else sample._replace(needle=longest_needle(plan.root))


def _lower_bound(model: Model, plan: Plan, open_world: bool) -> float:
    """From the parts of the plan that can be counted by themselves, though its sample left out rows of theirs."""

    def sampled(part: Node | None) -> Sample | None:
        if part is None or (open_world and unknown_terms(model.graph, part)):
            return None
        return sample_whole(model.graph, Plan(part, Window(), plan.names), model.budget)

    root, least = plan.root, 0.0
    simpler = without_optionals(root)
    left_side = without_optionals(root, only_last=True) if model.graph.has_triples else None
    is_other = left_side is not None and (simpler is None or _size(left_side) != _size(simpler))
    if is_other and (sample := sampled(left_side)) and sample.is_exact:
        return sample.lower_bound
    if simpler:
        if (counted := _exact_or_zero(model, simpler)) is not None:
            return counted
        root, least = simpler, sample.lower_bound if (sample := sampled(simpler)) else 0.0
    return max(least, sum(_exact_or_zero(model, branch) or 0.0 for branch in union_branches(root)))


def _size(node: Node) -> int:
    return sum(1 for _ in node.walk())


def _exact_or_zero(model: Model, node: Node) -> float | None:
    """None if it is more than a basic graph pattern."""
    if (pattern := basic_pattern(node)) is None:
        return None
    value, *_, status = model.answer(model.graph.encode(pattern))
    return value if status == EXACT else 0.0
