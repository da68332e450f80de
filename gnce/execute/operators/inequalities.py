"""FILTER(?a != ?b) without listing ?b: a row's count is that of all ?b, less that with ?a in its place."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gnce.execute.evaluation import Evaluation
from gnce.execute.operators.base import Operator
from gnce.execute.operators.patterns import Pattern
from gnce.execute.tables import Table
from gnce.logical_plan.nodes import Filter
from gnce.numeric import Array


class Others(NamedTuple):
    """A branch of a group that only counts the terms which differ from a row's own."""

    branch: int
    """The set of the places of its operators, but for the filter."""
    filter: int
    """The filter's place."""
    own: int
    other: int
    """The filter's bound column and its free one, as bits."""


def is_inequality(test: Operator) -> bool:
    return type(test) is not Pattern and isinstance(test.node, Filter) and test.node.is_inequality


def find_others(pending: Mapping[int, Operator], chosen: int, table: Table, needed: int) -> Others | None:
    """The branch that starts with the chosen operator, if it is of that kind. `pending` must be all that are left."""
    for place, test in pending.items():
        if not is_inequality(test):
            continue
        own, other = test.uses & table.certain, test.uses & ~table.bound
        if own and other and not other & ~test.requires:
            branch, free = _connected({at: one for at, one in pending.items() if at != place}, other, table.certain)
            # ?b is a subject, and so no literal. Otherwise it could differ from ?a as a term, but not by value.
            is_node = any(type(one) is Pattern and one.ends[0] == other for one in pending.values())
            if branch >> chosen & 1 and is_node and not free & (needed | table.bound):
                return Others(branch, place, own, other)
    return None


def _connected(operators: Mapping[int, Operator], free: int, bound: int) -> tuple[int, int]:
    """The set of the operators that free columns connect to the columns `free`, and all those columns."""
    places, before = 0, -1
    while places != before:
        before = places
        for place, operator in operators.items():
            if operator.uses & free:
                places, free = places | 1 << place, free | operator.uses & ~bound
    return places, free


def count_others(
    table: Table, others: Others, run_branch: Callable[[Evaluation, Table, int], Iterator[Table]], exact: Evaluation
) -> Array:
    """For each row. `run_branch` takes a table and the needed columns."""

    def counts(rows: Table) -> Array:
        sums = np.zeros(table.size)
        for found in run_branch(exact, rows, 1 << table.width):
            sums += np.bincount(found.ids[:, table.width], found.weights, table.size)
        return sums

    numbered = table.weighted(np.ones(table.size)).numbered()
    same = numbered._replace(ids=numbered.ids.copy()).binding(0, others.other)
    same.ids[:, others.other.bit_length() - 1] = same.ids[:, others.own.bit_length() - 1]
    every = counts(numbered)
    exact.require_exact_weights(every.max(initial=0))
    differing: Array = every - counts(same)
    return differing
