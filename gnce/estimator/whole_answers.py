"""A whole query's answer: its sample, the network's estimate from that, and then its OFFSET and LIMIT."""

import math

from gnce.bgp.probe.effort import Budget
from gnce.errors import QueryError
from gnce.estimator.answering import EXACT
from gnce.estimator.estimate import Estimate, checked
from gnce.estimator.model import Model
from gnce.estimator.new_entities import margins, unknown_terms, with_peers
from gnce.estimator.whole_network import longest_needle
from gnce.execute.graph import Graph
from gnce.execute.samples import Sample
from gnce.execute.sampling import sample_rows
from gnce.numeric import CEILING, EXACT_BELOW
from gnce.sparql.algebra import Select, WholeQuery
from gnce.sparql.lower_bounds import union_branches, without_optionals
from gnce.sparql.outlines import as_basic_pattern, left_out, outline_of
from gnce.sparql.scopes import counts_solutions
from gnce.summary.graph import ColouredGraph
from gnce.summary.whole.spreading import estimate_whole


def _refusal(model: Model, query: WholeQuery, rows: bool) -> QueryError:
    _, constructs, modifiers = outline_of(query)
    used = " and ".join([*constructs, *(modifiers if rows else ())]) or "more than 64 triple patterns"
    return QueryError(
        f"The query uses {used}, but a model of the preset {model.manifest.preset} holds no triples, and takes one "
        "basic graph pattern. Use the preset probe or compact; `gnce explain` shows each group of patterns."
    )


def sample_whole(graph: Graph, query: WholeQuery, rows: bool, budget: Budget, open_world: bool = False) -> Sample:
    """From the index or from a summary. Only a summary reads `open_world`: for the index, see `with_peers`."""
    if isinstance(graph, ColouredGraph):
        sample = estimate_whole(graph, query, rows, open_world)
    else:
        sample = sample_rows(graph, query, rows, budget)
    return sample if sample.is_exact else sample._replace(needle=longest_needle(query.select))


def _exact_or_zero(model: Model, select: Select) -> float | None:
    """None if it is more than a basic graph pattern."""
    if (pattern := as_basic_pattern(WholeQuery(select), rows=True)) is None:
        return None
    value, *_, status = model.answer(model.graph.encode(pattern))
    return value if status == EXACT else 0.0


def _lower_bound(model: Model, query: WholeQuery, rows: bool, open_world: bool) -> float:
    """From the parts of the query that can be counted by themselves, though its sample thinned them."""

    def sampled(part: Select | None) -> Sample | None:
        if part is None or (open_world and unknown_terms(model.graph, part)):
            return None
        return sample_whole(model.graph, WholeQuery(part), True, model.budget)

    select, least = query.select, 0.0
    simpler, left_side = (without_optionals(select, rows, only_last) for only_last in (False, True))
    if left_side != simpler and model.graph.has_triples and (sample := sampled(left_side)) and sample.is_exact:
        return sample.lower_bound
    if simpler:
        if (counted := _exact_or_zero(model, simpler)) is not None:
            return counted
        select, rows = simpler, True
        least = sample.lower_bound if (sample := sampled(simpler)) else 0.0
    if not counts_solutions(select, rows):
        return least
    return max(least, sum(_exact_or_zero(model, Select(branch)) or 0.0 for branch in union_branches(select.where)))


def answer_whole(model: Model, query: WholeQuery, rows: bool, open_world: bool) -> Estimate:
    if not model.preset.needs_index:
        raise _refusal(model, query, rows)
    unknown = unknown_terms(model.graph, query.select)
    is_guess = open_world and bool(unknown)
    sampled = with_peers(model.graph, query, unknown) if is_guess and model.graph.has_triples else query
    sample = sample_whole(model.graph, sampled, rows, model.budget, is_guess)
    value, low, high = model.whole_queries.predict(sample)
    least, most = sample.lower_bound, sample.upper_bound
    if is_guess:
        below, above = margins(model, query, unknown)
        value, low, high, least, most = max(value, 1.0), low / below, max(high, 1.0) * above, 0.0, math.inf
    if (is_guess or not sample.is_exact) and least < sample.offset + sample.limit:
        least = max(least, min(_lower_bound(model, query, rows, is_guess), EXACT_BELOW))
        if value < least:  # The interval moves up with the value.
            value, high = least, min(high * least / value, most)
        low = max(low, least)
    value, low, high, least, most = (
        min(max(number - sample.offset, 0.0), sample.limit) for number in (value, low, high, least, most)
    )
    is_exact = most == 0 or (least == most < EXACT_BELOW and not is_guess)
    most = most if most < EXACT_BELOW else math.nextafter(most, math.inf)  # A large LIMIT may have been rounded down.
    value = value if is_exact else min(max(value, 1.0), CEILING)
    figures = value, min(low, value), max(high, value), most
    return checked(*figures, is_exact, tuple(sorted(unknown)), left_out(query, rows), least)
