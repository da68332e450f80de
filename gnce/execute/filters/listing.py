"""Finding the terms of a predicate that pass a condition on one variable, without testing each of them.

A search narrows the terms down by id, by value or by text. The condition itself then decides those that remain.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from gnce.execute.filters.lexical_forms import ABSOLUTE_ERROR, RELATIVE_ERROR, UNPARSED
from gnce.execute.filters.needles import find_needle, needles_of
from gnce.execute.filters.numeric_intervals import NUMBER, Interval
from gnce.execute.filters.operands import NumericSource, column_of, constant_operand, is_constant, numeric_source
from gnce.execute.filters.predicates import Scope
from gnce.execute.filters.terms import CALL_WORK, Terms
from gnce.execute.filters.value_index import ValueIndex
from gnce.numeric import Array
from gnce.rdf.values.comparing import OUTCOMES
from gnce.rdf.values.times import MAX_ZONE_OFFSET
from gnce.sparql.algebra import Call, Expression

MANY_TERMS = 2_000
"""From this many terms, a search is tried. It is quicker for each, but has a fixed cost and fills the value index."""
_BYTES_A_UNIT, _HIT_WORK = 24, 10
"""Searching so many bytes of packed text is one unit of work, and this is the work of each line that it finds."""

_Test = Callable[[Array], Array]
"""Takes distinct ids, and returns whether the whole condition holds for each."""


class Search:
    term_work: float
    """A guess at the work for each of the predicate's terms."""
    _term_bytes: int
    """A guess at what each takes in the value index."""

    def fits(self, values: ValueIndex, count: int) -> bool:
        return values.has_room_for(count * self._term_bytes)

    def passing(self, values: ValueIndex, predicate: int, position: int, test: _Test) -> tuple[Array, Array]:
        """Do what `Condition.passing` does."""
        raise NotImplementedError


def find_search(expression: Expression, scope: Scope) -> Search | None:
    """Return the quickest search for a condition on the one variable of the scope, or None if there is none."""
    conjuncts = _conjuncts(expression)
    for conjunct in conjuncts:
        if (members := _members(conjunct, scope)) is not None:
            return _ById(members, scope.terms)
    limits = [found for conjunct in conjuncts if (found := _limits(conjunct, scope))]
    if len(limits) == len(conjuncts) and (whole := _joined(limits)):
        return _ByValue(*whole, scope.terms)
    options = [needles for conjunct in conjuncts if (needles := needles_of(conjunct, scope))]
    if options:
        return _ByText(max(options, key=lambda needles: min(map(len, needles))), scope.terms)
    return None


def _conjuncts(expression: Expression) -> list[Expression]:
    if isinstance(expression, Call) and expression.name == "&&":
        return [conjunct for argument in expression.arguments for conjunct in _conjuncts(argument)]
    return [expression]


def _tested(ids: Array, triples: Array, places: Array, test: _Test) -> tuple[Array, Array]:
    if len(places):
        places = places[test(ids.take(places))]
    return ids.take(places), triples.take(places)


# By id


class _ById(Search):
    """For a condition that names the only terms that can pass."""

    term_work, _term_bytes = 0.0, 0

    def __init__(self, members: list[str], terms: Terms) -> None:
        self._members, self._meter = list(set(terms.ids_of(members))), terms.meter

    def passing(self, values: ValueIndex, predicate: int, position: int, test: _Test) -> tuple[Array, Array]:
        self._meter.spend(CALL_WORK * (3 + len(self._members)))
        triples = np.array([values.triple_count(predicate, position, term) for term in self._members], np.int64)
        return _tested(np.array(self._members, np.int32), triples, triples.nonzero()[0], test)


def _members(expression: Expression, scope: Scope) -> list[str] | None:
    """Return the only terms that can pass, if the condition names them."""
    if not isinstance(expression, Call) or not expression.arguments:
        return None
    name, arguments = expression.name, expression.arguments
    if name == "||":
        options = [members for argument in arguments if (members := _members(argument, scope)) is not None]
        return [member for members in options for member in members] if len(options) == len(arguments) else None
    if name not in ("=", "SAMETERM", "IN"):
        return None
    variable, *others = arguments[::-1] if name != "IN" and is_constant(arguments[0]) else arguments
    if column_of(variable, scope) is None or not all(map(is_constant, others)):
        return None
    members = list(map(str, others))
    return members if name == "SAMETERM" or not any(own[0] == '"' and own[-1] == ">" for own in members) else None


# By value


class _ByValue(Search):
    """For a condition that only compares one number or date with constants.

    Between two neighbouring constants, all the terms of a kind pass or all fail, so that one is tested for all.
    """

    term_work, _term_bytes = 0.5, 32

    def __init__(self, source: NumericSource, limits: list[Interval], terms: Terms) -> None:
        self._source, self._meter = source, terms.meter
        self._windows: dict[int, list[float]] = {}
        """For each kind, the least and the greatest midpoints that are too near each constant to be taken on trust."""
        for middle, radius, kind in limits:
            radius += 2 * (abs(middle) * RELATIVE_ERROR + ABSOLUTE_ERROR) if kind == NUMBER else MAX_ZONE_OFFSET + 2
            self._windows.setdefault(kind, []).extend((middle - radius, middle + radius))

    def passing(self, values: ValueIndex, predicate: int, position: int, test: _Test) -> tuple[Array, Array]:
        self._meter.spend(CALL_WORK * (12 + sum(map(len, self._windows.values()))))
        ids, triples, midpoints, kind_starts = values.by_value(predicate, position, *self._source[1:])
        starts = kind_starts.tolist()
        depths = dict.fromkeys(starts, 0)
        depths[starts[UNPARSED]] += 1
        for kind, ends in self._windows.items():
            for end, place in enumerate(midpoints[starts[kind] : starts[kind + 1]].searchsorted(ends).tolist()):
                depths[starts[kind] + place] = depths.get(starts[kind] + place, 0) + (-1 if end % 2 else 1)
        runs, depth = [], 0
        for start, end in pairwise(sorted(depths)):
            depth += depths[start]
            runs.append((start, end, end if depth else start + 1))
        holds = test(np.concatenate([ids[:0], *(ids[start:tested] for start, _, tested in runs)]))
        found: list[slice | Array] = [slice(0)]
        for start, end, tested in runs:
            own, holds = holds[: tested - start], holds[tested - start :]
            if len(own) > 1:
                found.append(start + own.nonzero()[0])
            elif own[0]:
                self._meter.spend((end - start) / 2)
                found.append(slice(start, end))
        return np.concatenate([ids[part] for part in found]), np.concatenate([triples[part] for part in found])


_Limits = tuple[NumericSource, list[Interval]]


def _limits(expression: Expression, scope: Scope) -> _Limits | None:
    """Return the operand and the constants of a condition that does nothing but compare them."""
    if not isinstance(expression, Call) or not expression.arguments:
        return None
    name, arguments = expression.name, expression.arguments
    if name in ("&&", "||", "!"):
        parts = [found for argument in arguments if (found := _limits(argument, scope))]
        return _joined(parts) if len(parts) == len(arguments) else None
    if name in OUTCOMES or name in ("!=", "IN", "NOT IN"):
        for operand, *others in [arguments] if name.endswith("IN") else [arguments, arguments[::-1]]:
            if source := numeric_source(operand, scope):
                limits = [limit for other in others if (limit := constant_operand(other, scope))]
                return (source, limits) if len(limits) == len(others) else None
    return None


def _joined(parts: list[_Limits]) -> _Limits | None:
    if len({source for source, _ in parts}) != 1:
        return None
    return parts[0][0], [limit for _, limits in parts for limit in limits]


# By text


class _ByText(Search):
    """For a condition that can hold only where a term's text has one of the needles."""

    _term_bytes = 48

    def __init__(self, needles: list[bytes], terms: Terms) -> None:
        self._needles, self._meter = needles, terms.meter
        self.term_work = 2.0 * len(needles)

    def passing(self, values: ValueIndex, predicate: int, position: int, test: _Test) -> tuple[Array, Array]:
        ids, triples = values.distinct(predicate, position)
        if not (packed := values.packed_text(predicate, position)):
            return _tested(ids, triples, np.arange(len(ids)), test)
        lines, ends, unsearched = packed
        self._meter.spend(4 * CALL_WORK + len(self._needles) * (CALL_WORK + len(lines) / _BYTES_A_UNIT))
        found = [find_needle(lines, ends, needle) for needle in self._needles] + [unsearched] * bool(len(unsearched))
        self._meter.spend(_HIT_WORK * sum(map(len, found)))
        if len(found) > 1:
            is_found = np.zeros(len(ids), bool)
            for places in found:
                is_found[places] = True
            found = [is_found.nonzero()[0]]
        return _tested(ids, triples, found[0], test)
