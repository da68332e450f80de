"""What engines do with a whole query: counts of rows and of distinct values, and a constant wherever those say nothing.

The rules follow PostgreSQL's planner. docs/comparison.md names the source of each, and where this departs from it.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from gnce.config.limits import MAX_PATTERNS
from gnce.evaluation.baselines.base import UnsupportedQueryError
from gnce.evaluation.baselines.formulas import Independence
from gnce.index.statistics import ANY_PREDICATE, OBJECTS, PREDICATE_ROW, SUBJECTS
from gnce.numeric import CEILING
from gnce.sparql import algebra
from gnce.sparql.algebra import HIDDEN, Call, Exists, Expression, Group, Part, PropertyPath, Select, Triple, WholeQuery
from gnce.sparql.query import Query
from gnce.sparql.scopes import in_scope, is_grouped, subexpressions

_EQUALITY = 0.005
_INEQUALITY = _OTHER_TEST = 1 / 3
_UNKNOWN_SHARE = 0.5
_UNKNOWN_DISTINCT = 200.0
# PostgreSQL has 0.005 and 10. These come closer on real graphs, and the baseline should be a strong one.
_TEXT_MATCH = 0.05
_RECURSIVE_ROUNDS = 2
_TEXT_MATCHES = ("REGEX", "CONTAINS", "STRSTARTS", "STRENDS")


class _Size(NamedTuple):
    rows: float
    distinct: dict[str, float]
    """Each variable's number of values in the pattern that has the fewest. It may be above `rows`."""


class Constants(Independence):
    """`independence` on basic graph patterns, and formulas with fixed selectivities above them."""

    def _estimate_whole(self, query: WholeQuery, rows: bool) -> float:
        select = query.select
        if not rows:
            select = Select(select.where, values=None if is_grouped(select) else select.values)
        value = self._select(select).rows
        return min(value, 1.0) if rows and query.form == "ASK" else value

    def _select(self, select: Select) -> _Size:
        size = self._group(select.where)
        if is_grouped(select):
            keys = [key.expression for key in select.group_by]
            size = size._replace(rows=_groups(size, keys) if keys else 1.0)
        size = self._filtered(size, select.having)
        if select.values:
            size = _joined(size, self._part(select.values))
        visible = [name for name in in_scope(select) if not name.startswith(HIDDEN)]
        rows = size.rows
        if select.duplicates == "DISTINCT":
            rows = _groups(size, [column.expression for column in select.columns] if select.columns else visible)
        rows = max(rows - min(select.offset or 0, CEILING), 0.0)
        rows = rows if select.limit is None else float(min(rows, select.limit))
        return _Size(rows, {name: min(size.distinct.get(name, _UNKNOWN_DISTINCT), max(rows, 1)) for name in visible})

    def _group(self, group: Group) -> _Size:
        size = _Size(1.0, {})
        for is_plain, run in itertools.groupby(group.parts, _is_plain):
            if is_plain:
                triples = [part for part in run if isinstance(part, Triple)]
                for start in range(0, len(triples), MAX_PATTERNS):
                    size = _joined(size, self._patterns(triples[start : start + MAX_PATTERNS]))
            else:
                size = reduce(self._extended, run, size)
        return self._filtered(size, group.filters)

    def _extended(self, left: _Size, part: Part) -> _Size:
        match part:
            case algebra.Optional():
                joined = _joined(left, self._group(part.group))
                return _Size(max(left.rows, joined.rows), joined.distinct | left.distinct)
            case algebra.Minus():
                right = self._group(part.group)
                is_related = bool(left.distinct.keys() & right.distinct.keys())
                return _scaled(left, _unmatched_share(left, right)) if is_related else left
            case algebra.Bind():
                return _Size(left.rows, left.distinct | {part.variable: max(_groups(left, [part.expression]), 1)})
        return _joined(left, self._part(part))

    def _part(self, part: Part) -> _Size:
        match part:
            case Triple():
                return self._path(part.subject, part.predicate, part.object)
            case algebra.Union():
                return _united(map(self._group, part.branches))
            case algebra.Values():
                columns = ({row[place] for row in part.rows} for place in range(len(part.variables)))
                known = zip(part.variables, columns, strict=True)
                return _Size(len(part.rows), {name: max(len(terms), 1) for name, terms in known})
            case Group():
                return self._group(part)
            case algebra.NamedGraph():
                return self._group(part.group)
            case Select():
                return self._select(part)
        raise UnsupportedQueryError("Constants takes no query with SERVICE. Estimate the parts apart.")

    def _patterns(self, triples: Sequence[Triple]) -> _Size:
        query = Query([str(atom) for triple in triples for atom in (triple.subject, triple.predicate, triple.object)])
        statistics, distinct = self._graph.statistics, dict[str, float]()
        for pattern, predicate in zip(query.patterns, self._graph.encode(query)[:, 1].tolist(), strict=True):
            matches = self._estimate_basic(Query(list(pattern)))
            is_constant = matches and pattern[1][0] != "?"
            counts = statistics.predicates[statistics.terms[predicate, PREDICATE_ROW] if is_constant else ANY_PREDICATE]
            for atom, most in zip(
                pattern, (counts[SUBJECTS], len(statistics.predicates) - 2, counts[OBJECTS]), strict=True
            ):
                if atom[0] == "?":
                    distinct[atom] = max(min(float(most), matches, distinct.get(atom, math.inf)), 1.0)
        return _Size(self._estimate_basic(query), distinct)

    def _path(self, start: str, path: PropertyPath, end: str) -> _Size:
        match path:
            case algebra.Inverse():
                return self._path(end, path.path, start)
            case algebra.Alternatives():
                return _united(self._path(start, inner, end) for inner in path.paths)
            case algebra.Chain():
                nodes = [start, *(f"{HIDDEN}{id(path)}.{place}" for place in range(1, len(path.steps))), end]
                return _at_ends(reduce(_joined, map(self._path, nodes, path.steps, nodes[1:])), start, end)
            case algebra.NegatedSet():
                ends = [(start, end)] if path.forward or not path.backward else []
                ends += [(end, start)] if path.backward else []
                return _at_ends(_united(self._path(s, f"{HIDDEN}any", o) for s, o in ends), start, end)
            case algebra.Repetition():
                return self._repetition(start, path, end)
        return self._patterns([Triple(start, path, end)])

    def _repetition(self, start: str, path: algebra.Repetition, end: str) -> _Size:
        """Each round of a closure is taken to add as many rows as its first step has."""
        free = [atom for atom in (start, end) if atom[0] == "?"]
        if not free:
            return _Size(1.0, {})
        step = self._path(start, path.path, end)
        rows = min(step.rows * (1 if path.modifier == "?" else 1 + _RECURSIVE_ROUNDS), CEILING)
        if path.modifier != "+":
            unmoved = float(len(self._graph.nodes)) if len(free) == 2 else 1.0
            step, rows = _united([step, _Size(unmoved, dict.fromkeys(free, unmoved))]), rows + unmoved
        return _Size(rows, step.distinct if len(free) == 2 else dict.fromkeys(free, max(rows, 1)))

    def _filtered(self, size: _Size, conditions: Iterable[Expression]) -> _Size:
        return _scaled(size, math.prod(self._selectivity(condition, size) for condition in conditions))

    def _selectivity(self, condition: Expression, size: _Size) -> float:
        match condition:
            case Exists(group, is_negated):
                return (_unmatched_share if is_negated else _matched_share)(size, self._group(group))
            case Call("&&", arguments):
                return math.prod(self._selectivity(argument, size) for argument in arguments)
            case Call("||", arguments):
                return 1 - math.prod(1 - self._selectivity(argument, size) for argument in arguments)
            case Call("!", (Exists(group, is_negated),)):
                return self._selectivity(Exists(group, not is_negated), size)
            case Call("!", (argument,)):
                return 1 - self._selectivity(argument, size)
            case Call("=" | "SAMETERM" | "IN" | "!=" | "NOT IN" as name, (value, *others)):
                share = min(sum(_equality(value, other, size) for other in others), 1.0)
                return 1 - share if name in ("!=", "NOT IN") else share
            case Call("<" | ">" | "<=" | ">="):
                return _INEQUALITY
            case Call("BOUND"):
                return _UNKNOWN_SHARE
            case Call(name) if name in _TEXT_MATCHES:
                return _TEXT_MATCH
        return _OTHER_TEST


def _is_plain(part: Part) -> bool:
    return isinstance(part, Triple) and isinstance(part.predicate, str)


def _equality(left: Expression, right: Expression, size: _Size) -> float:
    if any(isinstance(side, Call) and side.name in ("LANG", "DATATYPE") for side in (left, right)):
        return _OTHER_TEST  # They have few values.
    known = [size.distinct[side] for side in (left, right) if isinstance(side, str) and side in size.distinct]
    return 1 / max(known) if known else _EQUALITY


def _scaled(size: _Size, share: float) -> _Size:
    """A guess never makes a table empty."""
    return size._replace(rows=max(size.rows * share, 1.0) if size.rows else 0.0)


def _joined(left: _Size, right: _Size) -> _Size:
    """rows(left) * rows(right), over the larger number of values of each variable that they share."""
    shared = [name for name in right.distinct if name in left.distinct]
    share = math.prod(1 / max(left.distinct[name], right.distinct[name]) for name in shared)
    fewer = {name: min(left.distinct[name], right.distinct[name]) for name in shared}
    rows = min(max(left.rows * share * right.rows, 1.0), CEILING) if left.rows and right.rows else 0.0
    return _Size(rows, left.distinct | right.distinct | fewer)


def _united(branches: Iterable[_Size]) -> _Size:
    rows, distinct = 0.0, dict[str, float]()
    for branch in branches:
        rows = min(rows + branch.rows, CEILING)
        distinct |= {name: distinct.get(name, 0) + values for name, values in branch.distinct.items()}
    return _Size(rows, distinct)


def _at_ends(size: _Size, start: str, end: str) -> _Size:
    return size._replace(distinct={name: size.distinct[name] for name in (start, end) if name in size.distinct})


def _matched_share(left: _Size, right: _Size) -> float:
    """Of the left rows. The smaller set of values is taken to lie within the larger."""
    shared = [name for name in right.distinct if name in left.distinct]
    shares = (min(right.distinct[name], right.rows) / left.distinct[name] for name in shared)
    return math.prod(min(share, 1.0) for share in shares) if right.rows else 0.0


def _unmatched_share(left: _Size, right: _Size) -> float:
    """Where the formula would leave no row, it knows nothing."""
    return 1 - _matched_share(left, right) or _UNKNOWN_SHARE


def _groups(size: _Size, keys: Iterable[Expression]) -> float:
    """The product of the numbers of values of the keys' variables, and at most the rows."""
    variables = {atom for atom in subexpressions(keys) if isinstance(atom, str) and atom[0] == "?"}
    return min(math.prod(size.distinct.get(name, _UNKNOWN_DISTINCT) for name in sorted(variables)), size.rows)
