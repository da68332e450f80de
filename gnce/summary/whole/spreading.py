"""Spread a group's parts into cases. Its joins come first, then its optional parts and negations, then its filters."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from gnce.errors import QueryError
from gnce.execute.samples import Sample, Step
from gnce.sparql import algebra
from gnce.sparql.algebra import HIDDEN, Call, Exists, Expression, Group, PropertyPath, Select, WholeQuery
from gnce.sparql.expressions.closures import outline
from gnce.sparql.expressions.support import check_expressions
from gnce.sparql.scopes import conjuncts, in_scope, is_grouped
from gnce.summary.graph import ColouredGraph
from gnce.summary.whole.bounds import most_rows, most_solutions
from gnce.summary.whole.cases import CEILING, Case, Sizer
from gnce.summary.whole.selectivity import UNJUDGED, Draws

_MOST_CASES, _MOST_ROWS, _MOST_STEPS = 24, 8, 3
_MOST_WORK = 2000  # Of cases, over the whole query. Past it, only the largest of each part is followed.
_LEAST_SHARE = 0.002  # What is left by a negation, since the summary proves no match for any one solution.

Cases = list[Case]


class Spreader:
    def __init__(self, sizer: Sizer, subquery: Callable[["Spreader", Select, Cases], Cases]) -> None:
        self.sizer, self.steps, self._subquery = sizer, list[Step](), subquery
        self._names, self._work = (f"{HIDDEN} {number}" for number in itertools.count()), 0
        self.given: set[str] = set()
        """Within EXISTS, the outer row's variables."""

    def note(self, operator: str, before: float, after: float) -> None:
        self.steps.append(Step(operator, round(min(before, 1e18)), round(min(after, 1e18)), 1.0))

    def _step(self, operator: str, before: Cases, after: Iterable[Case]) -> Cases:
        kept = self._largest(list(after))
        self.note(operator, self.sizer.total(before), self.sizer.total(kept))
        return kept

    def _largest(self, cases: Cases) -> Cases:
        """They stand for the rest."""
        self._work += len(cases)
        most = _MOST_CASES if self._work < _MOST_WORK else 1
        if len(cases) <= most:
            return cases
        kept = sorted(cases, key=lambda case: -self.sizer.total([case]))[:most]
        share = self.sizer.total(kept) / (self.sizer.total(cases) or 1.0)
        return [case.times(1 / (share or 1.0)) for case in kept]

    def group(self, group: Group, cases: Cases) -> Cases:
        triples = [part for part in group.parts if isinstance(part, algebra.Triple)]
        if plain := tuple((t.subject, t.predicate, t.object) for t in triples if isinstance(t.predicate, str)):
            cases = self._step("pattern", cases, (case._replace(patterns=case.patterns + plain) for case in cases))
        for part in sorted(group.parts, key=lambda part: isinstance(part, algebra.Optional | algebra.Minus)):
            cases = self._part(part, cases)
        return self.filtered(group.filters, cases)

    def _part(self, part: algebra.Part, cases: Cases) -> Cases:
        match part:
            case algebra.Triple() if not isinstance(part.predicate, str):
                return self._step("path", cases, self._path(part.subject, part.predicate, part.object, cases))
            case algebra.Union():
                return self._step("union", cases, [own for group in part.branches for own in self.group(group, cases)])
            case algebra.Values():
                return self._step("values", cases, self._values(part, cases))
            case algebra.Bind():
                return [case._replace(computed=(*case.computed, (part.variable, part.expression))) for case in cases]
            case algebra.Optional():
                return self._step(
                    "optional", cases, [own for case in cases for own in self._optional(part.group, case)]
                )
            case algebra.Minus():
                names = set(in_scope(part.group))
                tested = (self._tested(Exists(part.group, True), own) if _shares(own, names) else own for own in cases)
                return self._step("negation", cases, tested)
            case Group() | algebra.NamedGraph():
                return self.group(part if isinstance(part, Group) else part.group, cases)
            case Select():
                return self._subquery(self, part, cases)
            case algebra.Service():
                raise QueryError(
                    f"The query uses SERVICE {part.name}, whose graph gnce does not have. "
                    "Estimate the parts apart; `gnce explain` shows each."
                )
        return cases

    def _path(self, start: str, path: PropertyPath, end: str, cases: Cases) -> Cases:
        """A repetition is followed for a few steps, and its walks count for its pairs."""
        match path:
            case str():
                return [case._replace(patterns=(*case.patterns, (start, path, end))) for case in cases]
            case algebra.Inverse():
                return self._path(end, path.path, start, cases)
            case algebra.Alternatives():
                return self._largest([case for own in path.paths for case in self._path(start, own, end, cases)])
            case algebra.Chain():
                stops = [start, *itertools.islice(self._names, len(path.steps) - 1), end]
                for step, (first, second) in zip(path.steps, itertools.pairwise(stops), strict=True):
                    cases = self._path(first, step, second, cases)
                return cases
            case algebra.NegatedSet():
                found = self._path(end, next(self._names), start, cases) if path.backward else []
                return found + (self._path(start, next(self._names), end, cases) if path.forward or not found else [])
        return self._repeated(start, path, end, cases)

    def _repeated(self, start: str, path: algebra.Repetition, end: str, cases: Cases) -> Cases:
        most = 1 if path.modifier == "?" or self._work > _MOST_WORK else _MOST_STEPS
        found = []
        for length in range(1, most + 1):
            for case in self._path(start, algebra.Chain((path.path,) * length), end, cases):
                ends = {case.atom(start), case.atom(end)}
                pairs = self.sizer.size(case, {own for own in case.variables() if " " not in own or own in ends})
                found.append(case.times(min(pairs / (self.sizer.size(case) or 1.0), 1.0)))
        if path.modifier != "+":
            found += (own._replace(nodes=(*own.nodes, start)) for case in cases for own in case.equating(start, end))
        return self._largest(found)

    @staticmethod
    def _values(values: algebra.Values, cases: Cases) -> Iterator[Case]:
        rows = values.rows[:: len(values.rows) // _MOST_ROWS + 1]
        for row in rows:
            own = [case.times(len(values.rows) / len(rows)) for case in cases]
            for variable, term in zip(values.variables, row, strict=True):
                own = own if term is None else [equal for case in own for equal in case.equating(variable, term)]
            yield from own

    def _joined(self, group: Group, case: Case) -> tuple[Cases, float]:
        """The case with the group, at a weight of 1, and the share of its solutions that have a match there."""
        noted, size, own = len(self.steps), self.sizer.size(case), case.variables()
        joined, missed = self.group(group, [case._replace(weight=1.0)]), 1.0
        del self.steps[noted:]
        for way in joined if size else ():
            missed *= 1 - min(self.sizer.distinct(way, {way.atom(name) for name in own}) / size, 1.0)
        return joined, 1 - missed

    def _optional(self, group: Group, case: Case) -> Cases:
        joined, share = self._joined(group, case)
        return [way.times(case.weight) for way in joined if share] + [case.times(max(1 - share, _LEAST_SHARE))]

    def _tested(self, test: Exists, case: Case) -> Case:
        share = self._joined(test.group, case)[1]
        return case.times(max(1 - share, _LEAST_SHARE) if test.is_negated else share)

    def _exists(self, test: Exists, case: Case) -> Case:
        outer, self.given = self.given, case.variables()
        tested, self.given = self._tested(test, case), outer
        return tested

    def _compared(self, comparison: Call, case: Case) -> Cases:
        """Two nodes are the same where the case holds with one variable for both."""
        equal = list(case.equating(*map(str, comparison.arguments)))
        if comparison.name != "!=":
            return equal
        return [case.times(max(1 - self.sizer.total(equal) / (self.sizer.total([case]) or 1.0), 0.05))]

    def filtered(self, filters: Sequence[Expression], cases: Cases) -> Cases:
        others = []
        for condition in map(_without_negation, conjuncts(filters)):
            if isinstance(condition, Exists):
                cases = self._step("negation", cases, [self._exists(condition, case) for case in cases])
            elif isinstance(condition, Call) and _compares_nodes(condition):
                cases = self._step("filter", cases, [own for case in cases for own in self._compared(condition, case)])
            else:
                others.append(condition)
        if not others:
            return cases
        return self._step("filter", cases, [case.times(Draws(self.sizer, case, others).share()) for case in cases])


def _shares(case: Case, names: set[str]) -> bool:
    return bool(names & {*case.variables(), *dict(case.computed)})


def _without_negation(condition: Expression) -> Expression:
    if isinstance(condition, Call) and condition.name == "!" and isinstance(test := condition.arguments[0], Exists):
        return Exists(test.group, not test.is_negated)
    return condition


def _compares_nodes(condition: Call) -> bool:
    atoms = [argument for argument in condition.arguments if isinstance(argument, str) and argument[0] in "?<"]
    return condition.name in ("=", "!=", "SAMETERM") and len(atoms) == 2


# MERGED: A query's rows after its modifiers, as the `Sample` that the network for whole queries reads.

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


def estimate_whole(graph: ColouredGraph, query: WholeQuery, rows: bool, open_world: bool) -> Sample:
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
