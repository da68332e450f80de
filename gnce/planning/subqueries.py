"""Estimates of a query's parts. A set of patterns is the bits of an integer."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numba
import numpy as np

from gnce.estimator.answering import EXACT, Model, answer
from gnce.estimator.estimator import Estimate, Estimator
from gnce.graph.compiling import Array, as_int64, kernel
from gnce.graph.dictionary import UNKNOWN, encode_atoms, pack_atoms
from gnce.graph.structure import select
from gnce.rdf.query import Query

Figures = Sequence[float]
"""value, low, high, upper_bound, and 1 if it is exact."""
_COMPILED = WeakKeyDictionary[Estimator, Callable[..., Array]]()


class Estimates(Protocol):
    def estimate_many(self, queries: list[Any]) -> list[Any]:
        """Each query is a list of triple patterns. Each answer has a `value`, and may have the rest of an Estimate."""


def members(subset: int) -> list[int]:
    return [position for position in range(subset.bit_length()) if subset >> position & 1]


@kernel
def _answer_subsets(model: Model, patterns: Array, subsets: Array) -> Array:
    answers = np.empty((len(subsets), 5))
    for row in range(len(subsets)):
        for column, figure in enumerate(answer(model, select(patterns, as_int64(subsets[row])))):
            answers[row, column] = figure
    return answers


def _compiled(estimator: Estimator) -> Callable[..., Array]:
    """Kept by estimator, since even hashing the model's type takes longer than a quick estimate."""
    if estimator not in _COMPILED:
        types = numba.typeof(estimator._model), numba.int32[:, ::1], numba.uint64[::1]
        _COMPILED[estimator] = _answer_subsets.compile(types)  # type: ignore[attr-defined]
    return _COMPILED[estimator]


class Subqueries:
    """Asks for each subset once, and in batches."""

    def __init__(self, estimator: Estimates, query: Query, cautious: bool, open_world: bool) -> None:
        self._estimator, self._query, self._column = estimator, query, 2 if cautious else 0
        self._figures: dict[int, Figures] = {}
        self._ask = self._ask_compiled(estimator, open_world) if type(estimator) is Estimator else self._ask_any

    def __len__(self) -> int:
        return len(self._figures)

    def sizes(self, subsets: Iterable[int]) -> dict[int, float]:
        """What the planner goes by: the value or, if it is cautious, the interval's upper end."""
        subsets, known = list(subsets), self._figures
        if new := [subset for subset in subsets if subset not in known]:
            known.update(zip(new, self._ask(new), strict=True))
        return {subset: min(known[subset][self._column], 1e300) for subset in subsets}

    def estimates(self, subsets: list[int]) -> list[Estimate]:
        self.sizes(subsets)
        rows = (self._figures[subset] for subset in subsets)
        return [Estimate(value, low, high, bound, status == EXACT) for value, low, high, bound, status in rows]

    def _ask_any(self, subsets: list[int]) -> list[Figures]:
        patterns = self._query.patterns
        answers = self._estimator.estimate_many([[patterns[place] for place in members(subset)] for subset in subsets])
        return [
            [float(getattr(answer, name, answer.value)) for name in ("value", "low", "high")]
            + [float(getattr(answer, "upper_bound", np.inf)), float(getattr(answer, "exact", False))]
            for answer in answers
        ]

    def _ask_compiled(self, estimator: Estimator, open_world: bool) -> Callable[[list[int]], list[Figures]]:
        """gnce's own estimator reads the query once, and not once a subset."""
        patterns = encode_atoms(estimator._dictionary, pack_atoms(self._query.atoms))
        if open_world and UNKNOWN in patterns.ravel().tolist():
            estimator._number_new_entities(self._query, patterns)
        ask = _compiled(estimator)
        return lambda subsets: ask(estimator._model, patterns, np.array(subsets, np.uint64)).tolist()
