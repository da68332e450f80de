"""The values of a variable for which a condition can hold, as ranges of measures."""

import math
from typing import NamedTuple

from gnce.matching.filters.lexical import ABSOLUTE_MARGIN, RELATIVE_MARGIN
from gnce.matching.filters.measures import NUMBER, measure_constant
from gnce.matching.filters.operands import argument_of
from gnce.rdf.values.comparing import GREATER, LESS, MIRRORED, OUTCOMES
from gnce.rdf.values.times import DAY, ZONE_REACH, day_number
from gnce.rdf.values.value import DATE, DATE_TIME
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import constant_of
from gnce.sparql.expressions.context import Context


class Range(NamedTuple):
    """Both ends are in it, and it allows for the margins of the measures."""

    kind: int
    least: float
    greatest: float


def find_ranges(expression: Expression, variable: str) -> list[Range] | None:
    """In order, and with no overlap. None if the condition may hold for any value."""
    if not isinstance(expression, Call):
        return None
    name, arguments = expression.name, expression.arguments
    if name == "&&":
        known = [ranges for argument in arguments if (ranges := find_ranges(argument, variable)) is not None]
        return _covered(known, len(known)) if known else None
    if name in ("||", "IN"):
        options = arguments if name == "||" else [Call("=", (arguments[0], item)) for item in arguments[1:]]
        known = [ranges for option in options if (ranges := find_ranges(option, variable)) is not None]
        return _covered(known, 1) if len(known) == len(options) else None
    if name not in OUTCOMES:
        return None
    for symbol, (operand, limit) in (name, arguments), (MIRRORED[name], arguments[::-1]):
        if operand == variable or argument_of(operand, "YEAR") == variable:
            return _comparison(OUTCOMES[symbol], limit, is_year=operand != variable)
    return None


def _comparison(outcomes: int, limit: Expression, is_year: bool) -> list[Range] | None:
    if not (value := constant_of(limit, Context())) or not (constant := measure_constant(value)):
        return None
    middle, margin, kind = constant
    if is_year:
        if kind != NUMBER:
            return None
        kinds = [DATE_TIME, DATE]
        least = day_number(math.ceil(middle - margin), 1, 1) * DAY - ZONE_REACH - 1.0
        greatest = day_number(math.floor(middle + margin) + 1, 1, 1) * DAY + ZONE_REACH + 1.0
    else:
        margin += 2 * (abs(middle) * RELATIVE_MARGIN + ABSOLUTE_MARGIN) if kind == NUMBER else ZONE_REACH + 1
        kinds, least, greatest = [kind], middle - margin, middle + margin
    least, greatest = -math.inf if outcomes & LESS else least, math.inf if outcomes & GREATER else greatest
    return [Range(kind, least, greatest) for kind in kinds]


def _covered(lists: list[list[Range]], times: int) -> list[Range]:
    """What at least so many of the lists have."""
    starts = [(kind, least, False) for ranges in lists for kind, least, _ in ranges]
    ends = [(kind, greatest, True) for ranges in lists for kind, _, greatest in ranges]
    covered, depth, start = [], 0, 0.0
    for kind, place, is_end in sorted(starts + ends):
        if is_end and depth == times:
            covered.append(Range(kind, start, place))
        depth += -1 if is_end else 1
        if not is_end and depth == times:
            start = place
    return covered
