"""From a query's tree to operators over columns."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gnce.errors import QueryError
from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.conditions import Computation, Condition
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.graph import Graph
from gnce.execute.operators.automata import negated_directions
from gnce.execute.operators.base import Operator
from gnce.execute.operators.closures import Closure
from gnce.execute.operators.existence import Difference, Existence, LeftJoin
from gnce.execute.operators.expressions import Assignment, Equality, Filter
from gnce.execute.operators.joins import Alternation, InOrder, Join
from gnce.execute.operators.patterns import Pattern
from gnce.execute.operators.subqueries import Aggregation, Grouping, Once, Slice
from gnce.execute.operators.values import InlineData
from gnce.execute.tables import REPLICATE, Table
from gnce.sparql import algebra
from gnce.sparql.algebra import HIDDEN, Aggregate, Call, Exists, Expression, PropertyPath, Select, WholeQuery
from gnce.sparql.bindings import allowed_iris, is_volatile
from gnce.sparql.scopes import conjuncts, in_scope, is_grouped, subexpressions

MAX_VARIABLES, MAX_OPERATORS = 2000, 10_000


class Translation:
    """What all of a query's scopes share."""

    def __init__(self, graph: Graph, subquery: Callable[["GroupBuilder", algebra.Select], Join]) -> None:
        self.subquery = subquery
        self.graph, self.terms = graph, Terms(graph.dictionary, graph.equal_literals)
        self.width = REPLICATE + 1
        self.correlated = 0
        """The columns for which it matters, within an EXISTS, whether the outer row binds them."""
        self.operators = 0

    def new_column(self) -> int:
        if self.width > MAX_VARIABLES:
            raise QueryError(f"The query has more variables than the limit of {MAX_VARIABLES:,}. Split it.")
        self.width += 1
        return self.width - 1


class Scope(NamedTuple):
    columns: dict[str, int]
    """Of the variables by name. A name that it lacks gets a new column."""
    given: int = 0
    """Within EXISTS, the outer row's columns. Those that it binds count as constants, and are seen everywhere."""
    solution: int = 0
    """Within an EXISTS that has a volatile function, the given column that tells equal outer rows apart."""

    def restricted(self, visible: int) -> dict[str, int]:
        return {name: column for name, column in self.columns.items() if visible >> column & 1}


class GroupBuilder:
    """The operators of one group, added in their written order."""

    def __init__(self, translation: Translation, scope: Scope) -> None:
        self.translation, self.scope = translation, scope
        self.operators: list[Operator] = []
        self.binds = self.certain = 0
        self._in_order: dict[bool, list[Operator]] = {}
        """All up to the last volatile operator, by whether it sees outer columns. `operators[0]` runs them."""

    def column(self, variable: str) -> int:
        if variable not in self.scope.columns:
            self.scope.columns[variable] = self.translation.new_column()
        return self.scope.columns[variable]

    def new_variable(self) -> str:
        """One that no query can name."""
        column = self.translation.new_column()
        self.scope.columns[f"{algebra.HIDDEN} {column}"] = column
        return f"{algebra.HIDDEN} {column}"

    def nested(self, scope: Scope | None = None) -> "GroupBuilder":
        return GroupBuilder(self.translation, scope or self.scope)

    def finish(self) -> Join:
        return Join(self.operators)

    def add(self, operator: Operator) -> None:
        """An operator that is joined. A group within which the order does not matter is taken apart."""
        is_flat = isinstance(operator, Join) and not operator.hides
        self.operators += operator.operators if isinstance(operator, Join) and is_flat else [operator]
        self.binds, self.certain = self.binds | operator.binds, self.certain | operator.certain
        self.translation.operators += 1
        if self.translation.operators > MAX_OPERATORS:
            raise QueryError(
                f"The query has more patterns and operators than the limit of {MAX_OPERATORS:,}. Split it."
            )

    def _add_dependent(self, operator: Operator, reads: int, outer: int = 0) -> None:
        """One that applies to what comes before it. `outer` are columns that it sees from outside the group."""
        if operator.is_volatile:
            self._add_volatile(operator, outer)
            return
        operator.requires = reads & self.certain
        operator.sensitive = reads & ~self.certain
        self.translation.correlated |= operator.sensitive & self.scope.given
        operator.sees = outer
        self.add(operator)

    def _add_volatile(self, operator: Operator, outer: int) -> None:
        """It becomes one operator with all that is before it, which is evaluated once and then joined."""
        earlier = self._in_order.get(bool(outer), [])
        before = Join(self.operators[1:] if earlier else self.operators)
        if earlier:
            before.hides = 0  # What is passed in was written before it.
        self._in_order, self.operators = {bool(outer): [*earlier, before, operator]}, []
        whole = Join([InOrder(self._in_order[bool(outer)])])
        # An OPTIONAL's filter runs on the joined rows, so there it is the OPTIONAL that is evaluated once.
        self.add(whole if outer else Once(whole, self.correlated(whole, self.scope.solution)))

    def correlated(self, body: Join, also: int = 0) -> int:
        """The columns that a subquery's body takes from the row outside an EXISTS. They are noted for that EXISTS."""
        self.translation.correlated |= (columns := body.uses & self.scope.given | also)
        return columns

    def add_group(self, group: algebra.Group) -> "GroupBuilder":
        self.add_parts(group.parts)
        if group.filters:
            self.add_filters(group.filters)
        return self

    def add_parts(self, parts: Sequence[algebra.Part]) -> None:
        for part in parts:
            match part:
                case algebra.Triple():
                    self.add_path(part.subject, part.predicate, part.object)
                case algebra.Optional():
                    self._add_optional(part.group)
                case algebra.Union():
                    self.add(Alternation([self.nested().add_group(branch).finish() for branch in part.branches]))
                case algebra.Minus():
                    self._add_minus(part.group)
                case algebra.Bind():
                    self.add_bind(part.expression, part.variable)
                case algebra.Values():
                    self.add_values(part.variables, part.rows)
                case algebra.Group() | algebra.NamedGraph():
                    self.add(self.nested().add_group(part if isinstance(part, algebra.Group) else part.group).finish())
                case algebra.Select():
                    self.add(self.translation.subquery(self, part))
                case algebra.Service():
                    raise QueryError(
                        f"The query uses SERVICE {part.name}, whose graph gnce does not have. "
                        "Estimate the parts apart; `gnce explain` shows each."
                    )

    def _atom(self, text: str) -> int:
        return -1 - self.column(text) if text[0] == "?" else self.translation.terms.id_of(text)

    def add_path(self, subject: str, path: PropertyPath, target: str) -> None:
        match path:
            case str():
                self._add_pattern([subject, path, target])
            case algebra.Inverse():
                self.add_path(target, path.path, subject)
            case algebra.Chain():
                stops = [subject, *(self.new_variable() for _ in path.steps[1:]), target]
                for place, step in enumerate(path.steps):
                    self.add_path(stops[place], step, stops[place + 1])
            case algebra.Alternatives():
                branches = [self.nested() for _ in path.paths]
                for branch, inner in zip(branches, path.paths, strict=True):
                    branch.add_path(subject, inner, target)
                self.add(Alternation([branch.finish() for branch in branches]))
            case algebra.NegatedSet():
                groups = []
                for excluded, is_backward in negated_directions(path):
                    ends, predicate = (target, subject) if is_backward else (subject, target), self.new_variable()
                    triple = algebra.Triple(ends[0], predicate, ends[1])
                    groups.append(algebra.Group((triple,), (Call("NOT IN", (predicate, *excluded)),)))
                self.add_parts(groups if len(groups) == 1 else [algebra.Union(tuple(groups))])
            case algebra.Repetition():
                translation, atoms = self.translation, (self._atom(subject), self._atom(target))
                self.add(Closure(translation.graph, translation.terms, atoms, path, self.scope.given))

    def _add_pattern(self, texts: list[str]) -> None:
        checks = []
        for position in (1, 2):
            if texts[position][0] == "?" and texts[position] in texts[:position]:
                checks.append(Call("SAMETERM", (texts[position], self.new_variable())))
                texts[position] = str(checks[-1].arguments[1])
        self.add(Pattern(self.translation.graph, (self._atom(texts[0]), self._atom(texts[1]), self._atom(texts[2]))))
        if checks:
            self.add_filters(checks)

    def add_values(self, variables: Sequence[str], rows: Sequence[Sequence[str | None]]) -> None:
        texts = list({text: None for row in rows for text in row if text is not None})
        known: dict[str | None, int] = dict(zip(texts, self.translation.terms.ids_of(texts), strict=True))
        ids = np.array([known.get(text, UNBOUND) for row in rows for text in row], np.int32)
        self.add(InlineData(list(map(self.column, variables)), ids.reshape(len(rows), len(variables))))

    def _add_optional(self, group: algebra.Group) -> None:
        right = self.nested()
        right.add_parts(group.parts)
        if group.filters and any(operator.sensitive & self.binds for operator in right.operators):
            inner, right = right.finish(), self.nested()  # The filters must see what is hidden from the parts.
            right.add(inner)
        right.add_filters(group.filters, outer=self.binds)
        joined = right.finish()
        self._add_dependent(LeftJoin(joined), joined.uses)

    def _add_minus(self, group: algebra.Group) -> None:
        """Within EXISTS, an outer variable that both sides bind is still a shared one, as in Jena and Oxigraph."""
        given, left = self.scope.given, self.scope.restricted(self.binds)
        shared = left.keys() & in_scope(group)
        columns = {name: column for name, column in self.scope.restricted(given).items() if name not in shared}
        scope = self.scope._replace(columns=columns)
        right = self.nested(scope).add_group(group).finish()
        pairs = [(left[name], column) for name, column in scope.restricted(right.binds).items() if name in shared]
        if pairs:
            difference = Difference(right, pairs, given)
            self._add_dependent(difference, difference.uses)

    def _add_existence(self, test: Exists, column: int | None, outer: int) -> None:
        solution = 0
        if is_volatile(test):
            solution = 1 << (own := self.translation.new_column())
            self._add_dependent(
                Assignment(0, own, Computation(Call("BNODE", ()), {}, self.translation.terms)), 0, outer
            )
        visible = self.binds | self.scope.given | outer
        group = self.nested(Scope(self.scope.restricted(visible), visible, solution)).add_group(test.group).finish()
        reads = group.uses & visible
        existence = Existence(group, visible, reads & self.translation.correlated, test.is_negated, column)
        existence.is_volatile = bool(solution)
        self._add_dependent(existence, reads, outer)

    def _without_exists(self, expression: Expression, outer: int) -> Expression:
        """Each EXISTS becomes a variable, which an operator before the expression binds."""
        if isinstance(expression, Exists):
            variable = self.new_variable()
            self._add_existence(expression, self.column(variable), outer)
            return variable
        if isinstance(expression, Call):
            return Call(expression.name, tuple(self._without_exists(inner, outer) for inner in expression.arguments))
        return expression

    def _prepared(self, expression: Expression, outer: int) -> tuple[Expression, dict[str, int]]:
        """The expression with no EXISTS, and the columns of those of its variables that are in scope."""
        nodes = list(subexpressions([expression]))
        if any(isinstance(node, Exists) for node in nodes):
            return self._prepared(self._without_exists(expression, outer), outer)
        columns, visible = self.scope.columns, self.binds | self.scope.given | outer
        names = (node for node in nodes if isinstance(node, str) and node in columns)
        return expression, {name: columns[name] for name in names if visible >> columns[name] & 1}

    def add_bind(self, expression: Expression, variable: str) -> None:
        expression, columns = self._prepared(expression, 0)
        reads, computation = (
            sum(1 << c for c in columns.values()),
            Computation(expression, columns, self.translation.terms),
        )
        self._add_dependent(Assignment(reads, self.column(variable), computation), reads)

    def add_filters(self, expressions: Sequence[Expression], outer: int = 0) -> None:
        """Each conjunct by itself, so that it can run early. Those on the same variables run together."""
        together: dict[frozenset[tuple[str, int]], list[Expression]] = {}
        for conjunct in conjuncts(expressions):
            if (
                isinstance(conjunct, Call)
                and conjunct.name == "!"
                and isinstance(test := conjunct.arguments[0], Exists)
            ):
                conjunct = Exists(test.group, not test.is_negated)
            if isinstance(conjunct, Exists):
                self._add_existence(conjunct, None, outer)
                continue
            conjunct, columns = self._prepared(conjunct, outer)
            if not self._add_as_join(conjunct, columns):
                together.setdefault(frozenset(columns.items()), []).append(conjunct)
        for named, tests in together.items():
            whole, columns = tests[0] if len(tests) == 1 else Call("&&", tuple(tests)), dict(named)
            operator = Filter(whole, columns, Condition(whole, columns, self.translation.terms))
            self._add_dependent(operator, operator.uses, outer)

    def _add_as_join(self, conjunct: Expression, columns: dict[str, int]) -> bool:
        """Let an equality bind its variable. Returns whether that does all of the filter's work."""
        used = sum(1 << column for column in columns.values())
        if not isinstance(conjunct, Call) or not used & self.certain or used & self.binds & ~self.certain:
            return False
        if len(columns) == 1 and (iris := allowed_iris(conjunct, next(iter(columns)))) is not None:
            self.add_values(list(columns), [[iri] for iri in dict.fromkeys(iris)])
            return True
        if len(columns) == 2 and conjunct.name in ("=", "SAMETERM") and set(conjunct.arguments) == set(columns):
            first, second = columns.values()
            self.add(Equality(first, second, used & self.certain))
        return False


# MERGED: From a query, or a subquery, with its modifiers to operators.


class Translated(NamedTuple):
    root: Join
    translation: Translation
    offset: int
    limit: float
    """The query's own, which apply to the root's number of rows."""

    def run(self, evaluation: Evaluation, needed: int) -> Iterator[Table]:
        evaluation.origin = evaluation.start(self.translation.width)
        return self.root.run(evaluation, evaluation.origin, needed)


def translate(graph: Graph, query: WholeQuery, rows: bool) -> Translated:
    """Without `rows`, the WHERE clause alone."""
    translation, select = Translation(graph, _subquery), query.select
    builder = GroupBuilder(translation, Scope({}))
    if not rows:
        builder.add_group(select.where)
        if select.values and not is_grouped(select):
            builder.add_values(select.values.variables, select.values.rows)
        return Translated(builder.finish(), translation, 0, math.inf)
    limit = math.inf if select.limit is None else select.limit
    root = _unordered(builder, select, is_distinct=select.duplicates == "DISTINCT")[0].finish()
    return Translated(root, translation, select.offset or 0, min(limit, 1) if query.form == "ASK" else limit)


def _projected(select: Select) -> list[str]:
    return [name for name in in_scope(select) if not name.startswith(HIDDEN)]


def _bits(builder: GroupBuilder, variables: list[str]) -> int:
    return sum({1 << builder.column(variable) for variable in variables})


def _as_variable(builder: GroupBuilder, expression: Expression, variable: str | None = None) -> str:
    if isinstance(expression, str) and expression[0] == "?" and variable in (None, expression):
        return expression
    variable = variable or builder.new_variable()
    builder.add_bind(expression, variable)
    return variable


class _Aggregates:
    """Gives each aggregate a variable, and has the rows before grouping compute its argument."""

    def __init__(self, rows: GroupBuilder) -> None:
        self._rows, self._variables = rows, dict[Aggregate, str]()
        self.found: list[Aggregation] = []

    def replaced(self, expression: Expression) -> Expression:
        if isinstance(expression, Call):
            return Call(expression.name, tuple(map(self.replaced, expression.arguments)))
        if not isinstance(expression, Aggregate):
            return expression
        if expression not in self._variables:
            rows = self._rows
            if expression.argument is not None:
                reads = [_as_variable(rows, expression.argument)]
            else:
                visible = rows.scope.restricted(rows.binds) if expression.is_distinct else {}
                reads = [name for name in visible if not name.startswith(HIDDEN)]
            self._variables[expression] = rows.new_variable()
            self.found.append(Aggregation(expression, _bits(rows, reads), rows.column(self._variables[expression])))
        return self._variables[expression]


def _unordered(builder: GroupBuilder, select: Select, is_distinct: bool) -> tuple[GroupBuilder, list[Expression]]:
    """All of a SELECT before its ORDER BY, and that clause's keys with no aggregates in them."""
    builder.add_group(select.where)
    columns = [(column.expression, column.variable) for column in select.columns or ()]
    having, order, keys = list(select.having), [ordering.expression for ordering in select.order_by], None
    if is_grouped(select):
        keys = _bits(builder, [_as_variable(builder, key.expression, key.variable) for key in select.group_by])
        aggregates = _Aggregates(builder)
        columns = [(aggregates.replaced(expression), variable) for expression, variable in columns]
        having, order = list(map(aggregates.replaced, having)), list(map(aggregates.replaced, order))
        body, builder = builder.finish(), builder.nested()
        builder.add(Grouping(body, builder.correlated(body), keys, aggregates.found, not select.group_by))
    builder.add_filters(having)
    if select.values:
        builder.add_values(select.values.variables, select.values.rows)
    for expression, variable in columns:
        _as_variable(builder, expression, variable)
    if is_distinct:
        body, projected = builder.finish(), _bits(builder, _projected(select))
        if not body.is_set or (body.binds if keys is None else keys) & ~projected:
            builder = builder.nested()
            builder.add(Grouping(body, builder.correlated(body), projected, (), has_empty_group=False))
    return builder, order


def _subquery(outer: GroupBuilder, select: Select) -> Join:
    """The selected variables have the outer group's columns, and the rest get their own.

    Within EXISTS, the outer row's values stand in for the selected variables, as in Jena and Oxigraph.
    """
    projected, is_distinct = _projected(select), select.duplicates == "DISTINCT"
    shared, is_sliced = _bits(outer, projected), select.limit is not None or bool(select.offset)
    solution = outer.scope.solution
    scope = Scope({name: outer.column(name) for name in projected}, outer.scope.given & shared | solution, solution)
    if not is_sliced:
        return _unordered(outer.nested(scope), select, is_distinct)[0].finish()
    # The order may be by what DISTINCT drops, so then the slice removes the duplicates itself.
    builder, keys = _unordered(outer.nested(scope), select, is_distinct and not select.order_by)
    order = [
        (builder.column(_as_variable(builder, key)), ordering.is_descending)
        for key, ordering in zip(keys, select.order_by, strict=True)
    ]
    window = select.offset or 0, math.inf if select.limit is None else select.limit
    body = builder.finish()
    return Join([Slice(body, builder.correlated(body), shared, order, window, is_distinct and bool(order))])
