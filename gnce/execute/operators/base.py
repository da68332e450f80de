"""What every operator has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import ClassVar, NamedTuple

from gnce.execute.evaluation import Evaluation
from gnce.execute.tables import Table
from gnce.numeric import Array


class Turn(IntEnum):
    """Of the operators that may run, those of the earliest turn go first."""

    SHRINK = 0
    FILTER = 1
    NEGATION = 2
    GROW = 3
    OPTIONAL = 4


class Candidates(NamedTuple):
    """The terms that a filter's variable can have in one pattern."""

    terms: Array
    triples: Array
    """Of the pattern, for each term."""
    have_passed: bool
    """Whether the filter holds for all of them, and need not run again."""


class Operator(ABC):
    """Its sets of columns are the bits of integers."""

    kind: ClassVar[str]
    """One of findings.OPERATORS, or empty for one that only runs others."""
    turn: ClassVar[Turn | None] = None
    """None for a join, whose turn follows from its fan-out."""
    uses = 0
    """The columns that it reads or binds."""
    binds = 0
    certain = 0
    """Those that each of its solutions binds."""
    requires = 0
    """Those that must be bound in every row before it runs."""
    sensitive = 0
    """Those for which it matters when they are bound: exactly the parts written before it may have bound them."""
    sees = 0
    """Those that it reads from outside its group: an OPTIONAL's filter sees the left side."""
    is_volatile = False
    """Whether it may give another result for an equal row, as RAND() does."""
    is_set = True
    """Whether, over all of its columns, it keeps distinct rows distinct."""

    @abstractmethod
    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        """The table joined with this operator. Only the `needed` columns must be right in the result."""

    def is_ready(self, table: Table) -> bool:
        return not self.requires & ~table.sure

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        """A guess at the rows that it gives for each of the table's. Another operator would give `rival`."""
        return 1.0

    def candidates(self, evaluation: Evaluation, others: Sequence["Operator"], width: int) -> Candidates | None:
        """For a filter on one column that the others bind: all that may pass it, if they are quickly found."""
        return None

    def most(self, sure: int) -> float:
        """A proven bound on the solutions that it gives for one row which binds these columns."""
        return 1.0
