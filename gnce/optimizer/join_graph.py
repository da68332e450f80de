"""Which of a query's patterns share variables. A set of patterns is the bits of an integer."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from operator import or_

from gnce.logical_plan.nodes import members
from gnce.sparql.query import Query


def prefixes(order: list[int]) -> list[int]:
    return list(accumulate((1 << position for position in order), or_))


class JoinGraph:
    def __init__(self, variables: Iterable[Iterable[str]], bound: frozenset[str] = frozenset()) -> None:
        """Patterns that meet only in what is `bound` before them are neighbours too."""
        self._variables = [{"" if name in bound else name for name in own} for own in variables]
        uses: dict[str, int] = {}
        for position, own in enumerate(self._variables):
            for variable in own:
                uses[variable] = uses.get(variable, 0) | 1 << position
        self.neighbours = [0] * len(self._variables)
        """Of each pattern, the set of those that have one of its variables."""
        for position, own in enumerate(self._variables):
            for variable in own:
                self.neighbours[position] |= uses[variable]

    @classmethod
    def of(cls, query: Query) -> "JoinGraph":
        return cls([atom for atom in pattern if atom[0] == "?"] for pattern in query.patterns)

    def parts(self, sizes: Sequence[float]) -> list[list[int]]:
        """Each connected part, as `smallest_first` orders it."""
        parts, remaining = [], (1 << len(sizes)) - 1
        while remaining:
            parts.append(self.smallest_first(remaining, sizes))
            remaining &= ~sum(1 << position for position in parts[-1])
        return parts

    def smallest_first(self, among: int, sizes: Sequence[float]) -> list[int]:
        """One connected part, ordered by the patterns' own sizes. A pattern that can only filter goes at once."""
        order, bound, joined, reached = list[int](), set[str](), 0, 0
        while candidates := members(reached & among & ~joined if order else among):
            chosen = min(candidates, key=lambda position: (not self._variables[position] <= bound, sizes[position]))
            order.append(chosen)
            bound |= self._variables[chosen]
            joined, reached = joined | 1 << chosen, reached | self.neighbours[chosen]
        return order

    def is_connected(self, subset: int) -> bool:
        reached, seen = subset & -subset, 0
        while new := reached & ~seen:
            seen |= new & -new
            reached |= self.neighbours[(new & -new).bit_length() - 1] & subset
        return reached == subset
