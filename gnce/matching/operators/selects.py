"""From a query, or a subquery, with its modifiers to operators."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from gnce.matching.graph import Graph
from gnce.matching.operators.evaluation import Evaluation
from gnce.matching.operators.grouping import Aggregation, Grouping
from gnce.matching.operators.joins import Join
from gnce.matching.operators.slices import Slice
from gnce.matching.operators.tables import Table
from gnce.matching.operators.translation import GroupBuilder, Scope, Translation
from gnce.sparql.algebra import HIDDEN, Aggregate, Call, Expression, Select, WholeQuery
from gnce.sparql.scopes import in_scope, is_grouped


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
