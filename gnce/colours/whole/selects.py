"""A query's rows after its modifiers, as the `Sample` that the network for whole queries reads."""

import math
from collections.abc import Sequence

from gnce.colours.graph import ColouredGraph
from gnce.colours.whole.bounds import most_rows, most_solutions
from gnce.colours.whole.cases import CEILING, Case, Sizer
from gnce.colours.whole.groups import Cases, Spreader
from gnce.colours.whole.selectivity import UNJUDGED, Draws
from gnce.matching.operators.findings import Sample
from gnce.sparql.algebra import HIDDEN, Expression, Group, Select, WholeQuery
from gnce.sparql.expressions.closures import outline
from gnce.sparql.expressions.support import check_expressions
from gnce.sparql.scopes import in_scope, is_grouped

_STANDARD_ERROR = 1.0


def _distinct_values(sizer: Sizer, case: Case, keys: Sequence[Expression]) -> float:
    """No more than the product of each key's own."""
    draws, variables, patterns = Draws(sizer, case, keys), case.variables(), case.plain_patterns()
    counted, product = set[str](), 1.0
    for key in draws.expressions:
        names = variables & set(outline(key).variables)
        of_predicates = [pattern for pattern in patterns if pattern[1] in names]
        counted |= names | {atom for pattern in of_predicates for atom in pattern[::2]}
        if of_predicates:  # About as many as one subject has triples.
            subjects = sizer.size(case, {of_predicates[0][0]})
            product *= min(sizer.size(case, of_predicates[0]) / (subjects or 1.0), len(sizer.graph.sketches) - 2)
        elif isinstance(key, str):
            product *= max(sizer.size(case, names), 1.0)
        else:
            product *= min(max(sizer.size(case, names), 1.0), Draws(sizer, case, [key]).distinct_values(key))
    return min(sizer.distinct(case, counted), product)


def _over_cases(sizer: Sizer, cases: Cases, keys: Sequence[Expression]) -> float:
    """Cases may share values or not, so this is midway between the largest one's and the sum."""
    values = [_distinct_values(sizer, case, keys) for case in cases]
    return min(max(values, default=0.0) ** 0.25 * sum(values) ** 0.75, CEILING)


def _where(spreader: Spreader, select: Select, cases: Cases) -> Cases:
    cases = spreader.group(select.where, cases)
    return spreader.group(Group((select.values,)), cases) if select.values and not is_grouped(select) else cases


def _rows(spreader: Spreader, select: Select, cases: Cases) -> float:
    """From the cases of its WHERE clause, and before OFFSET and LIMIT."""
    sizer, rows = spreader.sizer, spreader.sizer.total(cases)
    if is_grouped(select):
        groups = _over_cases(sizer, cases, [key.expression for key in select.group_by]) if select.group_by else 1.0
        spreader.note("group", rows, groups)
        rows = groups * (UNJUDGED if select.having and select.group_by else 1.0)
        if select.having:
            spreader.note("filter", groups, rows)
    elif select.duplicates == "DISTINCT":
        named = [name for name in in_scope(select) if not name.startswith(HIDDEN)]
        distinct = _over_cases(sizer, cases, [column.expression for column in select.columns or ()] or named)
        spreader.note("group", rows, distinct)
        rows = distinct
    return rows


def _subquery(spreader: Spreader, select: Select, cases: Cases) -> Cases:
    """Its patterns are joined as they are, and weighed by the share of their solutions that it returns."""
    # Within EXISTS, a LIMIT holds for each outer row, and leaves it a match if it has any.
    is_limited = select.limit == 0 or (select.limit is not None and spreader.given.isdisjoint(in_scope(select)))
    if not (is_grouped(select) or select.duplicates == "DISTINCT" or is_limited or select.offset):
        return _where(spreader, select, cases)
    alone = _where(spreader, select, [Case()])
    solutions, rows = spreader.sizer.total(alone), _rows(spreader, select, alone)
    returned = min(max(rows - min(select.offset or 0, CEILING), 0.0), select.limit or 0 if is_limited else math.inf)
    spreader.note("slice", rows, returned)
    outer = set().union(*(case.variables() for case in cases))
    if is_grouped(select) and not select.group_by and outer:
        return [case.times(returned) for case in cases]
    return [
        joined._replace(
            patterns=joined.patterns + own.patterns,
            computed=joined.computed + own.computed,
            nodes=joined.nodes + own.nodes,
        )
        for own in alone
        for joined in (case.times(own.weight * returned / (solutions or 1.0)) for case in cases)
    ]


def reckon_whole(graph: ColouredGraph, query: WholeQuery, rows: bool, open_world: bool) -> Sample:
    """Without `rows`, it is for the WHERE clause alone."""
    check_expressions(query.select, rows)
    sizer, select = Sizer(graph, open_world), query.select
    spreader = Spreader(sizer, _subquery)
    cases, least = _where(spreader, select, [Case()]), 0.0
    if rows:
        estimate, most = _rows(spreader, select, cases), most_rows(sizer, select)
        least = float(is_grouped(select) and not (select.group_by or select.having or select.values))
    else:
        trailing = (select.values,) if select.values and not is_grouped(select) else ()
        estimate, most = sizer.total(cases), most_solutions(sizer, Group((select.where, *trailing)))
    limit = min(math.inf if select.limit is None else select.limit, 1 if query.form == "ASK" else math.inf)
    return Sample(
        is_exact=least == most,
        estimate=max(min(estimate, most), least),
        standard_error=_STANDARD_ERROR,
        hits=len(cases) if estimate else 0,
        rounds=1,
        is_cut_short=False,
        lower_bound=least,
        upper_bound=float(most),
        offset=float(min(select.offset or 0, 1e300)) if rows else 0.0,
        limit=float(limit) if rows and limit < 1e300 else math.inf,
        steps=tuple(spreader.steps),
    )
