"""Estimates of a query's parts."""

import inspect
import math
from collections.abc import Iterable
from typing import Any, Protocol, cast

import numpy as np

from gnce.bgp.structure import select
from gnce.estimator.answering import EXACT, HAS_UNKNOWN_TERMS, HIGH, VALUE
from gnce.estimator.estimate import Estimate, checked
from gnce.estimator.estimator import Estimator
from gnce.index.dictionary import has_unknown
from gnce.jit.compiling import as_int64, copy_into, kernel
from gnce.logical_plan.nodes import members
from gnce.numeric import CEILING, Array
from gnce.optimizer.join_graph import JoinGraph
from gnce.optimizer.join_samples import SharedSamples
from gnce.sparql.query import Query

MOST_PATTERNS_OF_SMALL = 10
"""Up to here, the search tries every subset that could pay. One more pattern can double its estimates."""
_STANDARD_ERRORS = 1.645  # To the upper end of a 90% interval. More shuns uncertain subsets, even small ones.
_HURRIED_WORK = 1 << 17
"""For a subset whose shared sample is poor. More gives closer sizes, and a slower search."""
_MOST_VARIANCE = 0.25
"""The relative variance from which a shared sample is poor. Less asks the estimator more often."""


class Estimates(Protocol):
    def estimate_many(self, queries: list[Any]) -> list[Any]:
        """Each query is a list of triple patterns. Each answer has a `value`, and may have the rest of an Estimate.

        If it takes `open_world`, it is given that where the plan is for an open world.
        """


@kernel
def _select_each(patterns: Array, subsets: Array) -> tuple[Array, Array]:
    """Return each subset, a bit for each of the patterns, as a query of its own with its variables numbered anew.

    Query i of the result (selected, offsets) is selected[offsets[i]:offsets[i + 1]].
    """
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
    unknown, least = tuple(getattr(answer, "unknown_terms", ())), float(getattr(answer, "lower_bound", 0.0))
    return Estimate(value, low, high, bound, is_exact, unknown, (), least)


class Subqueries:
    """Asks for each subset once, and in batches. Where the model holds the graph, sizes come from shared samples."""

    def __init__(self, estimator: Estimates, query: Query, cautious: bool, open_world: bool) -> None:
        self._estimator, self._query, self._is_cautious = estimator, query, cautious
        self._options = {"open_world": True} if open_world and _takes_open_world(estimator) else {}
        self._estimates: dict[int, Estimate] = {}
        self._sizes: dict[int, float] = {}
        self._samples, self._ask = None, self._ask_any
        if type(estimator) is Estimator:
            self._model, self._ask = estimator.model, self._ask_compiled
            self._patterns = self._model.graph.encode(query)
            if self._model.graph.has_triples and not has_unknown(self._patterns):
                self._samples = SharedSamples(self._model.graph.index, self._patterns, JoinGraph.of(query))

    def __len__(self) -> int:
        return len(self._sizes)

    def sizes(self, subsets: Iterable[int]) -> dict[int, float]:
        """What the planner goes by: the value or, if it is cautious, the interval's upper end."""
        subsets = list(subsets)
        new = [subset for subset in subsets if subset not in self._sizes]
        if self._samples:
            self._size_by_samples(self._samples, new)
        else:
            self.estimates(new)
        return {subset: self._sizes[subset] for subset in subsets}

    def confirm(self, subsets: list[int]) -> None:
        """Take the estimator's word for each size that was only sampled."""
        if self._samples:
            self.estimates([subset for subset in subsets if not self._samples.of(subset).is_exhaustive])

    def estimates(self, subsets: list[int]) -> list[Estimate]:
        if new := [subset for subset in subsets if subset not in self._estimates]:
            for subset, answer in zip(new, self._ask(new), strict=True):
                self._estimates[subset] = answer
                self._sizes[subset] = min(answer.high if self._is_cautious else answer.value, CEILING)
        return [self._estimates[subset] for subset in subsets]

    def _size_by_samples(self, samples: SharedSamples, subsets: list[int]) -> None:
        """A subset whose sample is poor, or has lost every solution, gets a quick estimate."""
        # A large query's samples are nearly all poor, and no quick estimate of so many patterns is better.
        poor, most_variance = [], _MOST_VARIANCE if len(self._patterns) <= MOST_PATTERNS_OF_SMALL else math.inf
        for subset in subsets:
            size, variance, is_exhaustive, _, _ = samples.of(subset)
            if variance < most_variance and (size or is_exhaustive):
                self._sizes[subset] = size * (1 + self._is_cautious * _STANDARD_ERRORS * math.sqrt(variance))
            else:
                poor.append(subset)
        if poor:
            model = self._model.with_work(min(self._model.budget.work or _HURRIED_WORK, _HURRIED_WORK))
            answers = model.answer_each(*_select_each(self._patterns, np.array(poor, np.uint64)))
            sizes = np.minimum(answers[:, HIGH if self._is_cautious else VALUE], CEILING)
            self._sizes.update(zip(poor, sizes.tolist(), strict=True))

    def _patterns_of(self, subset: int) -> list[tuple[str, str, str]]:
        patterns = self._query.patterns
        return [patterns[place] for place in members(subset)]

    def _ask_any(self, subsets: list[int]) -> list[Estimate]:
        return list(
            map(_as_estimate, self._estimator.estimate_many(list(map(self._patterns_of, subsets)), **self._options))
        )

    def _ask_compiled(self, subsets: list[int]) -> list[Estimate]:
        """gnce's own estimator reads the query once, and not once a subset, unless the subset has an unknown term."""
        answers = self._model.answer_each(*_select_each(self._patterns, np.array(subsets, np.uint64))).tolist()
        return [
            cast(Estimator, self._estimator).estimate(self._patterns_of(subset), **self._options)
            if status == HAS_UNKNOWN_TERMS
            else checked(value, low, high, bound, status == EXACT, (), (), least)
            for subset, (value, low, high, bound, least, status) in zip(subsets, answers, strict=True)
        ]
