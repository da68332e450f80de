"""Estimates of a query's parts. A set of patterns is the bits of an integer."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from gnce.estimator.answering import EXACT, HAS_UNKNOWN_TERMS
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.graph.compiling import Array, as_int64, copy_into, kernel
from gnce.matching.structure import select
from gnce.sparql.query import Query


class Estimates(Protocol):
    def estimate_many(self, queries: list[Any]) -> list[Any]:
        """Each query is a list of triple patterns. Each answer has a `value`, and may have the rest of an Estimate.

        If it takes `open_world`, it is given that where the plan is for an open world.
        """


def members(subset: int) -> list[int]:
    return [position for position in range(subset.bit_length()) if subset >> position & 1]


@kernel
def _select_each(patterns: Array, subsets: Array) -> tuple[Array, Array]:
    """Each subset as a query of its own: (patterns, offsets)."""
    selected, offsets = np.empty((len(subsets) * len(patterns), 3), np.int32), np.zeros(len(subsets) + 1, np.int64)
    for number in range(len(subsets)):
        part = select(patterns, as_int64(subsets[number]))
        for pattern in range(len(part)):
            copy_into(part[pattern], selected[offsets[number] + pattern])
        offsets[number + 1] = offsets[number] + len(part)
    return selected, offsets


def _takes_open_world(estimator: Estimates) -> bool:
    parameters = inspect.signature(estimator.estimate_many).parameters
    return "open_world" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _as_estimate(answer: Any) -> Estimate:
    value, low, high = (float(getattr(answer, name, answer.value)) for name in ("value", "low", "high"))
    bound, is_exact = float(getattr(answer, "upper_bound", np.inf)), bool(getattr(answer, "exact", False))
    return Estimate(value, low, high, bound, is_exact, tuple(getattr(answer, "unknown_terms", ())))


class Subqueries:
    """Asks for each subset once, and in batches."""

    def __init__(self, estimator: Estimates, query: Query, cautious: bool, open_world: bool) -> None:
        self._estimator, self._query, self._is_cautious = estimator, query, cautious
        self._options = {"open_world": True} if open_world and _takes_open_world(estimator) else {}
        self._known: dict[int, Estimate] = {}
        self._ask = self._ask_compiled(estimator) if type(estimator) is Estimator else self._ask_any

    def __len__(self) -> int:
        return len(self._known)

    def sizes(self, subsets: Iterable[int]) -> dict[int, float]:
        """What the planner goes by: the value or, if it is cautious, the interval's upper end."""
        subsets = list(subsets)
        pairs = zip(subsets, self.estimates(subsets), strict=True)
        return {subset: min(answer.high if self._is_cautious else answer.value, 1e300) for subset, answer in pairs}

    def estimates(self, subsets: list[int]) -> list[Estimate]:
        if new := [subset for subset in subsets if subset not in self._known]:
            self._known.update(zip(new, self._ask(new), strict=True))
        return [self._known[subset] for subset in subsets]

    def _patterns_of(self, subset: int) -> list[tuple[str, str, str]]:
        patterns = self._query.patterns
        return [patterns[place] for place in members(subset)]

    def _ask_any(self, subsets: list[int]) -> list[Estimate]:
        return list(
            map(_as_estimate, self._estimator.estimate_many(list(map(self._patterns_of, subsets)), **self._options))
        )

    def _ask_compiled(self, estimator: Estimator) -> Callable[[list[int]], list[Estimate]]:
        """gnce's own estimator reads the query once, and not once a subset, unless the subset has an unknown term."""
        patterns = estimator.model.graph.encode(self._query)

        def ask(subsets: list[int]) -> list[Estimate]:
            answers = estimator.model.answer_each(*_select_each(patterns, np.array(subsets, np.uint64))).tolist()
            return [
                estimator.estimate(self._patterns_of(subset), **self._options)
                if status == HAS_UNKNOWN_TERMS
                else Estimate(value, low, high, bound, status == EXACT)
                for subset, (value, low, high, bound, status) in zip(subsets, answers, strict=True)
            ]

        return ask
