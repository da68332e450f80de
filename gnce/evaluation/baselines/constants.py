"""What engines do with a whole query: counts of rows and of distinct values, and a constant wherever those say nothing.

The rules follow PostgreSQL's planner. docs/comparison.md names the source of each, and where this departs from it.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from gnce.config.limits import MAX_PATTERNS
from gnce.evaluation.baselines.base import UnsupportedQueryError
from gnce.evaluation.baselines.formulas import Independence
from gnce.execute.graph import Graph
from gnce.index.statistics import ANY_PREDICATE, distinct_nodes, predicate_count, row_of_term
from gnce.logical_plan import nodes
from gnce.logical_plan.evaluator import Evaluator
from gnce.logical_plan.lowering import lower, lower_path
from gnce.logical_plan.nodes import Group, Node, members
from gnce.numeric import CEILING
from gnce.sparql.algebra import Call, Expression, WholeQuery
from gnce.sparql.query import Query

# The shares of rows that pass a test, and a variable's distinct values, where nothing better is known. Higher numbers
# overestimate more queries, and underestimate fewer, except that more distinct values make an equality more selective.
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
    distinct: dict[int, float]
    """Each variable's number of values in the pattern that has the fewest. It may be above `rows`."""


_ONE_ROW = _Size(1.0, {})


class Constants(Independence):
    """`independence` on basic graph patterns, and formulas with fixed selectivities above them."""

    def _estimate_whole(self, query: WholeQuery, rows: bool) -> float:
        plan = lower(query, rows)
        formulas = _Formulas(self._graph, self._estimate_basic, len(plan.names))
        return plan.window.kept_of(float(formulas.alone(plan.root).rows))


class _Formulas(Evaluator[_Size, _Size]):
    """Each method gives the size of the rows before the node, once the node has been joined or applied."""

    def __init__(self, graph: Graph, estimate_basic: Callable[[Query], float], variables: int) -> None:
        self._graph, self._estimate_basic, self._new_variables = graph, estimate_basic, itertools.count(variables)
        self._shares: dict[int, tuple[float, float]] = {}
        """For the variable of each EXISTS: the shares of the rows for which it is true, and false."""
        self._sources: dict[int, int] = {}
        """For each variable that a BIND computes: those that it reads."""

    def alone(self, node: Node) -> _Size:
        return self.evaluate(node, _ONE_ROW)

    def group(self, node: Group, left: _Size) -> _Size:
        size = _ONE_ROW
        for step in node.steps:
            size = self.evaluate(step, size)
        return _joined(left, size)

    def bgp(self, node: nodes.Bgp, left: _Size) -> _Size:
        parts = (node.patterns[start : start + MAX_PATTERNS] for start in range(0, len(node.patterns), MAX_PATTERNS))
        return reduce(_joined, map(self._patterns, parts), left)

    def _patterns(self, patterns: Sequence[nodes.Pattern]) -> _Size:
        query, statistics, distinct = nodes.Bgp(patterns).query, self._graph.statistics, dict[int, float]()
        for pattern, texts, ids in zip(patterns, query.patterns, self._graph.encode(query).tolist(), strict=True):
            matches = self._estimate_basic(Query(list(texts)))
            row = row_of_term(statistics, ids[1]) if matches and isinstance(pattern[1], str) else ANY_PREDICATE
            counts = distinct_nodes(statistics, row, 0), predicate_count(statistics), distinct_nodes(statistics, row, 1)
            for atom, most in zip(pattern, counts, strict=True):
                if isinstance(atom, int):
                    distinct[atom] = max(min(float(most), matches, distinct.get(atom, math.inf)), 1.0)
        return _Size(self._estimate_basic(query), distinct)

    def path(self, node: nodes.Path, left: _Size) -> _Size:
        return _joined(left, _only(self.alone(node.input), node.binds))

    def closure(self, node: nodes.Closure, left: _Size) -> _Size:
        """Each round is taken to add as many rows as its first step has."""
        free, modifier = [atom for atom in (node.subject, node.object) if isinstance(atom, int)], node.path.modifier
        if not free:
            return left
        steps = lower_path(node.subject, node.path.path, node.object, self._new_variables.__next__)
        step = _only(self.alone(Group(list(steps))), node.binds)
        rows = min(step.rows * (1 if modifier == "?" else 1 + _RECURSIVE_ROUNDS), CEILING)
        if modifier != "+":
            unmoved = float(len(self._graph.nodes)) if len(free) == 2 else 1.0
            step, rows = _united([step, _Size(unmoved, dict.fromkeys(free, unmoved))]), rows + unmoved
        return _joined(left, _Size(rows, step.distinct if len(free) == 2 else dict.fromkeys(free, max(rows, 1))))

    def values(self, node: nodes.Values, left: _Size) -> _Size:
        distinct = {own: max(len({row[at] for row in node.rows}), 1.0) for at, own in enumerate(node.variables)}
        return _joined(left, _Size(len(node.rows), distinct))

    def union(self, node: nodes.Union, left: _Size) -> _Size:
        return _joined(left, _united(map(self.alone, node.branches)))

    def service(self, node: nodes.Service, left: _Size) -> _Size:
        raise UnsupportedQueryError("Constants takes no query with SERVICE. Estimate the parts apart.")

    def project(self, node: nodes.Project, left: _Size) -> _Size:
        rows, known = self.alone(node.input)
        distinct = {own: min(known.get(own, _UNKNOWN_DISTINCT), max(rows, 1)) for own in members(node.variables)}
        return _joined(left, _Size(rows, distinct))

    def grouping(self, node: nodes.Grouping, left: _Size) -> _Size:
        size = self.alone(node.input)
        return _joined(
            left, size._replace(rows=self._groups(size, nodes.variables_in(node.keys)) if node.keys else 1.0)
        )

    def distinct(self, node: nodes.Distinct, left: _Size) -> _Size:
        size = self.alone(node.input)
        return _joined(left, size._replace(rows=self._groups(size, node.variables)))

    def _groups(self, size: _Size, keys: int) -> float:
        """The product of the numbers of values of the variables that the keys come from, and at most the rows."""
        sources = reduce(or_, (self._sources.get(key, 1 << key) for key in members(keys)), 0)
        return min(math.prod(size.distinct.get(own, _UNKNOWN_DISTINCT) for own in members(sources)), size.rows)

    def sort(self, node: nodes.Sort, left: _Size) -> _Size:
        return self.evaluate(node.input, left)

    def slice(self, node: nodes.Slice, left: _Size) -> _Size:
        size = self.alone(node.input)
        return _joined(left, size._replace(rows=node.window.kept_of(float(size.rows))))

    def left_join(self, node: nodes.LeftJoin, left: _Size) -> _Size:
        joined = self.evaluate(node.input, left)
        return _Size(max(left.rows, joined.rows), joined.distinct | left.distinct)

    def minus(self, node: nodes.Minus, left: _Size) -> _Size:
        rows, distinct = self.alone(node.input)
        shared = {own: distinct[other] for own, other in node.pairs if other in distinct and own in left.distinct}
        return _scaled(left, _unmatched_share(left, _Size(rows, shared))) if shared else left

    def exists(self, node: nodes.Exists, left: _Size) -> _Size:
        right = self.alone(node.input)
        shares = _matched_share(left, right), _unmatched_share(left, right)
        if node.variable is None:
            return _scaled(left, shares[node.is_negated])
        self._shares[node.variable] = shares[node.is_negated], shares[not node.is_negated]
        return left

    def extend(self, node: nodes.Extend, left: _Size) -> _Size:
        values = max(self._groups(left, node.reads), 1)
        if node.written is None:  # A key or a column, whose expression the formula for groups looks into.
            self._sources[node.variable] = node.reads
        return _Size(left.rows, left.distinct | {node.variable: values})

    def hint(self, node: nodes.Hint, left: _Size) -> _Size:
        return left

    def filter(self, node: nodes.Filter, left: _Size) -> _Size:
        return _scaled(left, self._selectivity(node.scalar.expression, node.scalar.variables, left))

    def _selectivity(self, condition: Expression, variables: dict[str, int], size: _Size) -> float:
        match condition:
            case str() if variables.get(condition) in self._shares:
                return self._shares[variables[condition]][0]
            case Call("!", (str(name),)) if variables.get(name) in self._shares:
                return self._shares[variables[name]][1]
            case Call("&&", arguments):
                return math.prod(self._selectivity(argument, variables, size) for argument in arguments)
            case Call("||", arguments):
                return 1 - math.prod(1 - self._selectivity(argument, variables, size) for argument in arguments)
            case Call("!", (argument,)):
                return 1 - self._selectivity(argument, variables, size)
            case Call("=" | "SAMETERM" | "IN" | "!=" | "NOT IN" as name, (value, *others)):
                distinct = {name: size.distinct[own] for name, own in variables.items() if own in size.distinct}
                share = min(sum(_equality(value, other, distinct) for other in others), 1.0)
                return 1 - share if name in ("!=", "NOT IN") else share
            case Call("<" | ">" | "<=" | ">="):
                return _INEQUALITY
            case Call("BOUND"):
                return _UNKNOWN_SHARE
            case Call(name) if name in _TEXT_MATCHES:
                return _TEXT_MATCH
        return _OTHER_TEST


def _equality(left: Expression, right: Expression, distinct: dict[str, float]) -> float:
    if any(isinstance(side, Call) and side.name in ("LANG", "DATATYPE") for side in (left, right)):
        return _OTHER_TEST  # They have few values.
    known = [distinct[side] for side in (left, right) if isinstance(side, str) and side in distinct]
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
    rows, distinct = 0.0, dict[int, float]()
    for branch in branches:
        rows = min(rows + branch.rows, CEILING)
        distinct |= {name: distinct.get(name, 0) + values for name, values in branch.distinct.items()}
    return _Size(rows, distinct)


def _only(size: _Size, variables: int) -> _Size:
    return size._replace(distinct={own: values for own, values in size.distinct.items() if variables >> own & 1})


def _matched_share(left: _Size, right: _Size) -> float:
    """Of the left rows. The smaller set of values is taken to lie within the larger."""
    shared = [name for name in right.distinct if name in left.distinct]
    shares = (min(right.distinct[name], right.rows) / left.distinct[name] for name in shared)
    return math.prod(min(share, 1.0) for share in shares) if right.rows else 0.0


def _unmatched_share(left: _Size, right: _Size) -> float:
    """Where the formula would leave no row, it knows nothing."""
    return 1 - _matched_share(left, right) or _UNKNOWN_SHARE
