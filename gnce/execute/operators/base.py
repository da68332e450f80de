"""What every operator has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

from gnce.execute.evaluation import Evaluation
from gnce.execute.tables import Table
from gnce.logical_plan.nodes import Node
from gnce.numeric import Array

SHRINK, FILTER, NEGATION, GROW, OPTIONAL = range(5)
"""An operator's turn. Of those that may run, the ones of the earliest turn go first."""


class Candidates(NamedTuple):
    """The terms that a filter's variable can have in one pattern."""

    terms: Array
    triples: Array
    """Of the pattern, for each term."""
    have_passed: bool
    """Whether the filter holds for all of them, and need not run again."""


class Operator(ABC):
    """`uses`, `binds` and `certain` are those of its node. A set of columns is the bits of an integer."""

    kind: ClassVar[str]
    """One of `samples.OPERATORS`, or empty for one that only runs others."""
    turn: ClassVar[int | None] = None
    """None for a join, whose turn follows from its fan-out."""
    requires = 0
    """The columns that must be bound in every row before it runs."""
    sensitive = 0
    """Those for which it matters when they are bound: exactly the steps written before it may have bound them."""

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

    def candidates(self, evaluation: Evaluation, others: Sequence["Operator"], width: int) -> Candidates | None:
        """For a filter on one column that the others bind: all that may pass it, if they are quickly found."""
        return None
