"""Which of a group's operators to run next, judged from the rows in hand."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from gnce.execute.evaluation import Evaluation
from gnce.execute.operators.base import FILTER, GROW, SHRINK, Listing, Operator
from gnce.execute.operators.patterns import Pattern
from gnce.execute.tables import Table
from gnce.metering import LOOKUP

MOST_CONSIDERED = 64
"""Operators among which the next is chosen. More may find a better one, and costs a guess at each one's fan-out."""
GUESS_WORK = 500
"""What such a guess takes."""
_CROSS_PRODUCT_PENALTY, _CLOSING_BONUS = 4.0, 2.0
"""Factors on a fan-out, for what it does not show: a cross product repeats every later step, and rows merge once a
branch is finished. Larger ones override more real differences in fan-out."""
_SELECTIVE = 0.5
"""A join with a smaller fan-out runs before the filters. A higher value delays filters that might drop more."""
_NEIGHBOUR_PENALTY = 3.0
"""On a second start that is next to the first. More makes the two see different rows, and accepts a costlier one."""
_WORTH_NARROWING = 4096
"""The rows from which an exact count tries to start from a filter. Below that, listing its terms costs more."""
_ROW_TO_END = 8 * LOOKUP
"""A guess at what a row of an exact count takes, through all later steps. More lists more filters."""
_LISTING_ALLOWANCES = 2
"""What a sample may spend to list the terms that pass a filter. More finds a needle in an earlier round."""

ByPlace = Mapping[int, Operator]
"""Some of a group's operators, by their places in it."""


class Choice(NamedTuple):
    """The least is the best."""

    turn: int
    cost: float
    place: int
    rows: float
    """A guess at those that it makes."""


def choose(evaluation: Evaluation, table: Table, ready: ByPlace, kept: int) -> Choice:
    """`kept` are the columns that outlive any one operator."""
    evaluation.spend(GUESS_WORK * len(ready))
    choices, rival = [], math.inf
    for place in sorted(ready, key=lambda own: type(ready[own]) is not Pattern):  # A path's guess needs a rival.
        operator = ready[place]
        if operator.turn is not None:
            cost = operator.fan_out(evaluation, table, rival) if operator.turn == FILTER else 1.0
            choices.append(Choice(operator.turn, cost, place, 0.0))
            continue
        cost = fan_out = operator.fan_out(evaluation, table, rival)
        grows = operator.binds & kept & ~table.certain
        is_cheap = not grows and type(operator) is Pattern
        turn = SHRINK if fan_out < _SELECTIVE or is_cheap else GROW
        if not operator.uses & table.bound:
            cost *= _CROSS_PRODUCT_PENALTY
        elif operator.uses & table.bound & ~kept:  # It finishes a branch, whose rows then merge.
            cost /= _CLOSING_BONUS
        choices.append(Choice(turn, cost, place, fan_out * table.size if grows else 0.0))
        rival = min(rival, fan_out)
    best = min(choices)
    if not table.bound and evaluation.must_draw(best.rows):
        return _other_start(evaluation, ready, choices, best) or best
    return best


def _other_start(evaluation: Evaluation, ready: ByPlace, choices: list[Choice], best: Choice) -> Choice | None:
    """A hub that the draws from one end rarely reach is often plain from the other, so one far away is best."""
    near, others = ready[best.place].uses, [own for own in choices if own.turn == GROW and own != best]
    evaluation.has_other_start |= bool(others)
    if not (others and evaluation.effort and evaluation.effort.takes_other_start):
        return None
    return min(others, key=lambda own: own.cost * (_NEIGHBOUR_PENALTY if ready[own.place].uses & near else 1))


def narrowest_test(
    evaluation: Evaluation, table: Table, pending: ByPlace, rows: float, listings: dict[int, Listing], barred: int
) -> int | None:
    """The place of a FILTER or EXISTS to start from, if the terms that pass it lead to fewer than so many rows.

    Its terms are then in `listings`, which keeps them from round to round. `barred` columns must not be bound yet.
    """
    is_exact, best = evaluation.budget is None, None
    if not evaluation.may_weigh or not (rows > _WORTH_NARROWING if is_exact else evaluation.must_draw(rows)):
        return None
    patterns = [operator for operator in pending.values() if type(operator) is Pattern]
    for place, operator in pending.items():
        column = operator.uses
        is_test = operator.turn is not None and operator.can_list and column == operator.requires
        if not is_test or column.bit_count() != 1 or column & (table.bound | barred):
            continue
        affordable = _ROW_TO_END * rows if is_exact else _LISTING_ALLOWANCES * evaluation.allowance
        if place not in listings and operator.listing_work(evaluation, column, patterns, math.inf) <= affordable:
            make = partial(operator.listed, column=column, others=patterns)
            if (listing := evaluation.exactly(make, 2 * _LISTING_ALLOWANCES)) is not None:
                listings[place] = listing
        if place in listings:
            terms, _, triples = listings[place]
            own = table.size * float(len(terms) if triples is None else triples.sum())
            best, rows = (place, own) if own < rows else (best, rows)
    return best
