"""Refusing a query's unsupported expressions up front, for those who evaluate only some of them."""

from collections.abc import Iterator
from dataclasses import replace

from gnce.sparql.algebra import Bind, Expression, Group, Part, Select
from gnce.sparql.expressions.closures import check_calls
from gnce.sparql.expressions.context import Context
from gnce.sparql.scopes import descendants


def check_expressions(select: Select, rows: bool) -> None:
    """Those on which the number of solutions depends, or with `rows` the number of rows."""
    context = Context()
    for expression in _expressions(replace(select, order_by=()) if rows else select.where):
        check_calls(expression, context)


def _expressions(whole: Part) -> Iterator[Expression]:
    for part in descendants(whole):
        match part:
            case Group():
                yield from part.filters
            case Bind():
                yield part.expression
            case Select():
                is_sliced = part.limit is not None or part.offset
                yield from (item.expression for item in (*(part.columns or ()), *part.group_by))
                yield from part.having
                yield from (ordering.expression for ordering in part.order_by if is_sliced)
