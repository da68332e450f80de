"""What every operator has: it joins a table with its own solutions, and it can act as a weight on one variable."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from gnce.execute.evaluation import ROW_WORK, STEP_WORK, BeyondFloatError, Evaluation
from gnce.execute.tables import Table, table_of
from gnce.logical_plan.nodes import Node
from gnce.metering import LOOKUP
from gnce.numeric import CEILING, Array

SHRINK, FILTER, NEGATION, GROW, OPTIONAL = range(5)
"""An operator's turn. Of those that may run, the ones of the earliest turn go first."""


class Listing(NamedTuple):
    """The terms of one column that can have a weight other than 0."""

    terms: Array
    """int32, and distinct."""
    weights: Array | None = None
    """None where each is 1."""
    triples: Array | None = None
    """Where they come from a pattern: how many of its triples each has."""


class Operator(ABC):
    """`uses`, `binds` and `certain` are those of its node. A set of columns is the bits of an integer.

    Only `run` must be written. `total`, `weights` and `listed` follow from it, and are given quicker ways where there
    are some. They need an exact evaluation that `may_weigh`.
    """

    kind: ClassVar[str]
    """One of `samples.OPERATORS`, or empty for one that only runs others."""
    turn: ClassVar[int | None] = None
    """None for a join, whose turn follows from its fan-out."""
    is_simple: ClassVar[bool] = False
    """Whether it runs on a table's rows as quickly as it would weigh their terms."""
    requires = 0
    """The columns that must be bound in every row before it runs."""
    sensitive = 0
    """Those for which it matters when they are bound: exactly the steps written before it may have bound them."""
    only_binds: ClassVar[bool] = False
    """Whether it changes no count unless something else has or reads what it binds."""
    can_list = True
    """Whether `listing_work` is worth asking."""
    is_listing_certain = False
    """Whether `listed` should be finished once it is begun: its work is as guessed, or asking would cost as much."""
    term_work = 3.0 * LOOKUP
    """A guess at the work of `weights`, for each term."""

    def __init__(self, node: Node) -> None:
        self.node, self.uses, self.binds, self.certain = node, node.uses, node.binds, node.certain

    @abstractmethod
    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        """The table joined with this operator. Only the `needed` columns must be right in the result."""

    def is_ready(self, table: Table) -> bool:
        return not self.requires & ~table.certain

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        """A guess at the rows that it gives for each of the table's. Another operator would give `rival`."""
        return 1.0

    def total(self, evaluation: Evaluation, enough: float = math.inf) -> float:
        """The number of its solutions. It may stop once it has found `enough`."""
        total, start = 0, evaluation.origin or evaluation.start()
        for table in self.run(evaluation, start, 0):
            total += np.add.reduce(table.weights)
            if evaluation.dtype is float and not total < CEILING:
                raise BeyondFloatError
            if total >= enough:
                break
        return total

    def weights(self, evaluation: Evaluation, column: int, terms: Array) -> Array:
        """For each of the distinct int32 terms, the rows that it gives for a row that has the term in the `column`.

        Here and below, the column is given as a bit, and is the only one that it shares with the rest of the query.
        """
        table, sums = table_of(column, terms, evaluation.setting.width).numbered(), np.zeros(len(terms))
        for found in self.run(evaluation, table, 1 << table.width - 1):
            sums += np.bincount(found.ids[:, -1], found.weights, len(terms))
        return sums

    def listing_work(self, evaluation: Evaluation, column: int, others: Sequence["Operator"], rival: float) -> float:
        """A guess at the work of `listed`, which is infinite if it has none. Another start would take `rival`."""
        if not column & self.certain:
            return math.inf
        return STEP_WORK + ROW_WORK * self.fan_out(evaluation, evaluation.start(), rival / ROW_WORK)

    def listed(self, evaluation: Evaluation, column: int, others: Sequence["Operator"]) -> Listing:
        """Its weights for all terms that the `others` can give the column, at once."""
        start = evaluation.start()
        rows = evaluation.collected(self.run(evaluation, start, column), column, start.width)
        return Listing(rows.ids[:, column.bit_length() - 1], rows.weights)
