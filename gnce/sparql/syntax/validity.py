"""The rules for what SELECT may name, which the grammar does not hold."""

from gnce.sparql.algebra import Call, Expression, Select
from gnce.sparql.scopes import is_grouped
from gnce.sparql.syntax.cursor import invalid


def check_columns(select: Select, scope: list[str], assigned: set[int]) -> None:
    """`scope` has the WHERE clause's variables, and `assigned` the places of the columns with AS."""
    grouped = is_grouped(select)
    if select.columns is None:
        if grouped:
            invalid("SELECT * cannot stand with grouping. Name the variables")
        return
    bound: set[str | None] = set(scope)
    known = {key.variable for key in select.group_by}
    for place, column in enumerate(select.columns):
        if place in assigned and column.variable in bound:
            invalid(f"AS {column.variable:.80} names a variable that is in use. Give it a new name")
        for variable in _unaggregated_variables(column.expression) if grouped else ():
            if variable not in known:
                invalid(f"{variable:.80} is selected, but neither grouped by nor aggregated. Add it to GROUP BY")
        bound.add(column.variable)
        known.add(column.variable)


def _unaggregated_variables(expression: Expression) -> list[str]:
    found, pending = [], [expression]
    while pending:
        expression = pending.pop()
        if isinstance(expression, Call):
            pending += expression.arguments[::-1]
        elif isinstance(expression, str) and expression[0] == "?":
            found.append(expression)
    return found
