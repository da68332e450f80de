"""From a query's syntax tree to its logical plan. This is the only place that says what SPARQL's constructs mean.

The plan is as the query was written, with no rewrite. Where the standard leaves EXISTS open, it follows Jena and
Oxigraph.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, assert_never

from gnce.errors import QueryError
from gnce.logical_plan import nodes
from gnce.logical_plan.nodes import Atom, Group, Node, Plan, Scalar, Window, variables_in
from gnce.sparql import algebra
from gnce.sparql.algebra import HIDDEN, Aggregate, Call, Expression, PropertyPath, Select, WholeQuery
from gnce.sparql.scopes import in_scope, is_grouped

MAX_VARIABLES = 2000
"""Every table of rows has a column for each variable, and every node a few sets of them."""
_NEW_BLANK_NODE = Scalar(Call("BNODE", ()), {}, is_volatile=True)
_ALL_ROWS = Window()


def lower(query: WholeQuery, rows: bool) -> Plan:
    """With `rows`, the plan gives the rows that the query returns. Without, it gives its WHERE clause's solutions."""
    select, names = query.select, [""]
    if not rows:
        select = Select(select.where, values=select.values if select.values and not is_grouped(select) else None)
    root = _Steps(_Scope(names, {}, None, {})).select(select, is_sliced=False)
    window = window_of(select)
    if rows and query.form == "ASK":
        window = window._replace(limit=min(window.limit, 1))
    return Plan(root, window, names, select)


def checked_variable(number: int) -> int:
    if number > MAX_VARIABLES:
        raise QueryError(f"The query has more variables than the limit of {MAX_VARIABLES:,}. Split it.")
    return number


def window_of(select: Select) -> Window:
    if select.limit is None and not select.offset:
        return _ALL_ROWS
    return Window(select.offset or 0, math.inf if select.limit is None else select.limit)


def _selected(select: Select) -> list[str]:
    return [name for name in in_scope(select) if not name.startswith(HIDDEN)]


def negated_directions(path: algebra.NegatedSet) -> list[tuple[tuple[str, ...], bool]]:
    """(the excluded predicates, whether it goes backwards), for each direction that the set takes."""
    forward = [(path.forward, False)] if path.forward or not path.backward else []
    return [*forward, (path.backward, True)] if path.backward else forward


def lower_path(subject: Atom, path: PropertyPath, target: Atom, new_variable: Callable[[], int]) -> Iterator[Node]:
    """The steps that define a path, as the standard gives them."""
    match path:
        case str():
            yield nodes.Bgp([(subject, path, target)])
        case algebra.Inverse():
            yield from lower_path(target, path.path, subject, new_variable)
        case algebra.Chain():
            stops = [subject, *(new_variable() for _ in path.steps[1:]), target]
            for step, (start, end) in zip(path.steps, pairwise(stops), strict=True):
                yield from lower_path(start, step, end, new_variable)
        case algebra.Alternatives():
            yield nodes.Union([Group([*lower_path(subject, own, target, new_variable)]) for own in path.paths])
        case algebra.NegatedSet():
            branches = []
            for excluded, is_backward in negated_directions(path):
                predicate, (start, end) = new_variable(), (target, subject) if is_backward else (subject, target)
                is_allowed = Scalar(Call("NOT IN", ("?p", *excluded)), {"?p": predicate}, is_volatile=False)
                branches.append(Group([nodes.Bgp([(start, predicate, end)]), nodes.Filter(is_allowed)]))
            yield branches[0] if len(branches) == 1 else nodes.Union(branches)
        case algebra.Repetition():
            yield nodes.Closure(subject, path, target)
        case _:
            assert_never(path)


@dataclass
class _Test:
    """The EXISTS whose group is being lowered."""

    visible: int
    """The outer row's variables. Those that it binds count as constants, and are seen everywhere in the group."""
    row: int | None = None
    """Once the group turns out to be volatile: a variable that tells equal outer rows apart."""

    @property
    def given(self) -> int:
        return self.visible if self.row is None else self.visible | 1 << self.row


class _Scope:
    """Where each name means one variable: a query, a subquery, the right side of a MINUS, or an EXISTS."""

    __slots__ = ("constants", "names", "numbers", "test")

    def __init__(
        self, names: list[str], numbers: dict[str, int], test: _Test | None, constants: dict[str, int]
    ) -> None:
        """`names` is the whole plan's. `numbers` has the variables that the scope shares with the one around it, and
        `constants` those of them that the `test` gives."""
        self.names, self.numbers, self.test, self.constants = names, numbers, test, constants

    @property
    def given(self) -> int:
        return self.test.given if self.test else 0

    def new_variable(self, name: str = "") -> int:
        """With no name, it gets one that no query can write."""
        number = checked_variable(len(self.names))
        self.names.append(name := name or f"{HIDDEN} {number}")
        self.numbers[name] = number
        return number

    def variable(self, name: str) -> int:
        return self.numbers.get(name) or self.new_variable(name)

    def atom(self, text: str) -> Atom:
        return self.numbers.get(text) or self.new_variable(text) if text[0] == "?" else text

    def named(self, variables: int) -> dict[str, int]:
        return {name: number for name, number in self.numbers.items() if variables >> number & 1}

    def tested_row(self) -> int:
        """For a volatile step, which must be evaluated anew for each row that an EXISTS around it tests."""
        if self.test is None:
            return 0
        self.test.row = self.test.row or self.new_variable()
        return 1 << self.test.row


class _Steps:
    """The steps of one group, as they are added."""

    __slots__ = ("_binds", "_scope", "_steps")

    def __init__(self, scope: _Scope, first: Node | None = None) -> None:
        self._scope, self._steps, self._binds = scope, [first] if first else [], first.binds if first else 0

    def _add(self, step: Node) -> None:
        self._steps.append(step)
        self._binds |= step.binds

    def group(self, group: algebra.Group, left_side: int = 0, written: object = None) -> Group:
        """In an OPTIONAL, the filters also see the variables of the `left_side`."""
        triples: list[Any] = []
        for part in group.parts:
            if type(part) is algebra.Triple and type(part.predicate) is str:
                triples.append(part)
                continue
            if triples:
                self._add_bgp(triples)
                triples = []
            self._add(self._part(part))
        if triples:
            self._add_bgp(triples)
        for condition in group.filters:
            self._add_filter(condition, left_side, condition)
        return Group(self._steps, written=written or group)

    def _add_bgp(self, triples: list[Any]) -> None:
        number, new, patterns = self._scope.numbers.get, self._scope.new_variable, []
        for triple in triples:
            subject, predicate, target = triple.subject, triple.predicate, triple.object
            patterns.append(
                (
                    number(subject) or new(subject) if subject[0] == "?" else subject,
                    number(predicate) or new(predicate) if predicate[0] == "?" else predicate,
                    number(target) or new(target) if target[0] == "?" else target,
                )
            )
        self._add(nodes.Bgp(patterns, written=triples))

    def _part(self, part: algebra.Part) -> Node:
        scope = self._scope
        match part:
            case algebra.Triple():
                return self._path(part)
            case algebra.Optional():
                return nodes.LeftJoin(_Steps(scope).group(part.group, left_side=self._binds), scope.given, written=part)
            case algebra.Union():
                return nodes.Union([_Steps(scope).group(branch) for branch in part.branches], written=part)
            case algebra.Minus():
                return self._minus(part)
            case algebra.Bind():
                return self._extend(part.expression, part.variable, part)
            case algebra.Values():
                return nodes.Values(list(map(scope.variable, part.variables)), part.rows, written=part)
            case algebra.Group():
                return _Steps(scope).group(part)
            case algebra.NamedGraph():  # The model's graph is the union of all named graphs.
                return _Steps(scope).group(part.group, written=part)
            case Select():
                return self._subquery(part)
            case algebra.Service():
                return nodes.Service(_Steps(scope).group(part.group), part.name, written=part)
            case algebra.Lateral():
                raise AssertionError("LATERAL is written for an engine, and never read.")
            case _:
                assert_never(part)

    def _path(self, triple: algebra.Triple) -> Node:
        subject, path, target = self._scope.atom(triple.subject), triple.predicate, self._scope.atom(triple.object)
        if isinstance(path, algebra.Repetition):
            return nodes.Closure(subject, path, target, written=triple)
        steps = list(lower_path(subject, path, target, self._scope.new_variable))
        return nodes.Path(Group(steps), subject, path, target, written=triple)

    def _minus(self, minus: algebra.Minus) -> Node:
        """Within EXISTS, an outer variable that both sides bind is still a shared one, and no constant."""
        scope = self._scope
        numbers, constants = scope.numbers, dict(scope.constants)
        shared = [name for name in in_scope(minus.group) if name in numbers and self._binds >> numbers[name] & 1]
        for name in shared:
            constants.pop(name, None)
        inner = _Scope(scope.names, dict(constants), scope.test, constants)
        right = _Steps(inner).group(minus.group)
        shared = [name for name in shared if name in inner.numbers and right.binds >> inner.numbers[name] & 1]
        pairs = [(numbers[name], inner.numbers[name]) for name in sorted(shared, key=inner.numbers.__getitem__)]
        return nodes.Minus(right, pairs, scope.given, written=minus)

    # Expressions

    def _add_filter(self, condition: Expression, outer: int, written: Expression) -> None:
        scalar = self._scalar(condition, outer)
        tested_row = self._scope.tested_row() if scalar.is_volatile else 0
        self._add(nodes.Filter(scalar, outer=outer, tested_row=tested_row, written=written))

    def _extend(self, expression: Expression, name: str | None, written: object = None) -> nodes.Extend:
        scope, scalar = self._scope, self._scalar(expression, 0)
        tested_row = scope.tested_row() if scalar.is_volatile else 0
        variable = scope.variable(name) if name else scope.new_variable()
        return nodes.Extend(scalar, variable, scope.given, tested_row=tested_row, written=written)

    def _as_variable(self, expression: Expression, name: str | None = None) -> int:
        """The variable that has the expression's value. Where there is none yet, a step is added to compute it."""
        if isinstance(expression, str) and expression[0] == "?" and name in (None, expression):
            return self._scope.variable(expression)
        self._add(step := self._extend(expression, name))
        return step.variable

    def _scalar(self, expression: Expression, outer: int) -> Scalar:
        """Each EXISTS in it becomes a step that is added here."""
        plain = _replaced(expression, algebra.Exists, lambda test: self._add_exists(test, outer))
        return Scalar.of(plain, self._scope.numbers, self._binds | self._scope.given | outer)

    def _add_exists(self, exists: algebra.Exists, outer: int) -> str:
        """Returns the name of the variable that has the result."""
        scope = self._scope
        test = _Test(self._binds | scope.given | outer)
        constants = scope.named(test.visible)
        group = _Steps(_Scope(scope.names, dict(constants), test, constants)).group(exists.group)
        if test.row:
            self._add(nodes.Extend(_NEW_BLANK_NODE, test.row, outer=outer, tested_row=scope.tested_row()))
        variable = scope.new_variable()
        self._add(nodes.Exists(group, test.given, exists.is_negated, variable, outer, bool(test.row), written=exists))
        return scope.names[variable]

    # SELECT

    def _subquery(self, select: Select) -> Node:
        """Within EXISTS, the outer row's values stand in for the selected variables, and for no others."""
        outer = self._scope
        selected = {name: outer.variable(name) for name in _selected(select)}
        variables, is_sliced = variables_in([*selected.values()]), select.limit is not None or bool(select.offset)
        constants = {name: number for name, number in selected.items() if name in outer.constants}
        body = _Steps(_Scope(outer.names, selected, outer.test, constants)).select(select, is_sliced)
        if is_sliced:
            body = nodes.Slice(body, variables, window_of(select), outer.given, written=select)
        return nodes.Project(body, variables, written=select)

    def select(self, select: Select, is_sliced: bool) -> Node:
        """All of a SELECT before its OFFSET and LIMIT, in the standard's order. ORDER BY counts only if `is_sliced`."""
        node: Node = self.group(select.where)
        computed = select.columns and [own for own in select.columns if own.expression != own.variable]
        if computed or select.group_by or select.having or select.order_by or select.values:
            node = _Steps(self._scope, node).modified(select, computed or [], is_sliced)
        if select.duplicates == "DISTINCT":  # REDUCED may keep any duplicates, and here it keeps all.
            variables = variables_in(map(self._scope.variable, _selected(select)))
            node = nodes.Distinct(node, variables, self._scope.given, written=select)
        return node

    def modified(self, select: Select, computed: Sequence[algebra.Column], is_sliced: bool) -> Node:
        """The WHERE clause, which is the only step so far, after grouping, HAVING, VALUES, AS and ORDER BY."""
        body = self
        clauses = [own.expression for own in computed], [*select.having], [own.expression for own in select.order_by]
        if (any(clauses) or select.group_by) and is_grouped(select):
            grouping, clauses = self._grouped(select, clauses)
            body = _Steps(self._scope, grouping)
        columns, having, order = clauses
        for condition, written in zip(having, select.having, strict=True):
            body._add_filter(condition, 0, written)
        if select.values:
            body._add(body._part(select.values))
        for expression, column in zip(columns, computed, strict=True):
            body._as_variable(expression, column.variable)
        keys = [body._as_variable(expression) for expression in order] if is_sliced else []
        node = body._finished(select)
        if keys:
            directions = (ordering.is_descending for ordering in select.order_by)
            node = nodes.Sort(node, tuple(zip(keys, directions, strict=True)), written=select)
        return node

    def _grouped(self, select: Select, clauses: Any) -> tuple[Node, Any]:
        """The steps so far in groups, and the lists of expressions `clauses` with a variable for each aggregate."""
        scope, aggregations = self._scope, dict[Aggregate, nodes.Aggregation]()
        keys = [self._as_variable(key.expression, key.variable) for key in select.group_by]

        def name_of(function: Aggregate) -> str:
            if function not in aggregations:
                reads = variables_in(self._arguments(function))
                aggregations[function] = nodes.Aggregation(function, reads, scope.new_variable())
            return scope.names[aggregations[function].variable]

        clauses = [[_replaced(expression, Aggregate, name_of) for expression in clause] for clause in clauses]
        return nodes.Grouping(
            self._finished(select), keys, [*aggregations.values()], scope.given, written=select
        ), clauses

    def _arguments(self, function: Aggregate) -> Sequence[int]:
        if function.argument is not None:
            return [self._as_variable(function.argument)]
        visible = self._scope.named(self._binds) if function.is_distinct else {}
        return [number for name, number in visible.items() if not name.startswith(HIDDEN)]

    def _finished(self, select: Select) -> Node:
        return self._steps[0] if len(self._steps) == 1 else Group(self._steps, is_select=True, written=select)


def _replaced(expression: Expression, kind: type, name_of: Callable[..., str]) -> Expression:
    """With a variable's name in the place of each EXISTS, or of each aggregate."""
    if type(expression) is not Call:
        return name_of(expression) if type(expression) is kind else expression
    arguments = None
    for place, own in enumerate(expression.arguments):
        if type(own) is not str and (new := _replaced(own, kind, name_of)) is not own:
            arguments = arguments or list(expression.arguments)
            arguments[place] = new
    return Call(expression.name, tuple(arguments)) if arguments else expression
