"""The back end `index`: tasks pass Arrow batches to kernels over their node's copy of the index."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from gnce.bgp.counting.exact import Counter, open_counter
from gnce.bgp.counting.scratch import new_scratch
from gnce.config.limits import ALL_SHAPES
from gnce.config.settings import LabelSettings, SampleSettings, WalkSettings
from gnce.index.dictionary import Dictionary
from gnce.index.opening import Locate, folder_of, map_arrays
from gnce.index.orders import Index
from gnce.index.statistics import Statistics
from gnce.numeric import Array
from gnce.pipeline.backends import DRAWN, LABELS, WALKS, past_the_limit
from gnce.storage.parquet import flat_patterns, list_column
from gnce.training.walks import random_walks
from gnce.workload.drawing import draw_queries, new_recipe
from gnce.workload.labels import WORK_LIMIT, Label, Labeller

_QUICK_WORK = 2_000_000
"""The units of work for a count on the driver. More let the audit take harder queries, and slow its search for them."""
_LABEL = pa.schema(
    {"count": pa.string(), "reason": pa.string(), "estimate": pa.float64(), "standard_error": pa.float64()}
)


def _draw_batches(
    locate: Locate, settings: SampleSettings, seed: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    index, statistics = map_arrays(Index, locate), map_arrays(Statistics, locate)
    sizes = settings.min_patterns, settings.max_patterns
    recipe = new_recipe(statistics, settings.weights(), *sizes, seed, settings.share_of_hard_queries)
    graph = index, statistics, map_arrays(Dictionary, locate), new_scratch(index)
    for batch in batches:
        patterns, offsets, shapes = draw_queries(*graph, recipe, np.array(batch["id"]))
        drawn = {"id": batch["id"], "shape": pa.array(ALL_SHAPES).take(shapes)}
        yield pa.record_batch(drawn | {"patterns": list_column(patterns, offsets)}).filter(np.diff(offsets) > 0)


def label_row(label: Label, reason: str) -> dict[str, Any]:
    """Return a row of LABELS without its id. `reason` is used only if the label has no exact count."""
    known = {"reason": reason} if label.exact is None else {"count": str(label.exact)}
    return known | {"estimate": label.estimate, "standard_error": label.standard_error}


@lru_cache(1)
def _labeller(index: Path, work_limit: int, max_error: float) -> Labeller:
    """Return this worker's labeller, so that later tasks reuse its neighbour lists. An index's folder never changes."""
    return Labeller(map_arrays(Index, index), map_arrays(Statistics, index), work_limit, max_error)


def _count_batches(
    locate: Locate, settings: LabelSettings, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    limit = settings.work_limit or WORK_LIMIT
    labeller = _labeller(folder_of(locate), limit, settings.max_error)
    reason = past_the_limit(limit)
    for batch in batches:
        rows = [label_row(label, reason) for label in labeller.label_each(*flat_patterns(batch["patterns"]))]
        yield pa.RecordBatch.from_pylist(rows, _LABEL).add_column(0, "id", batch["id"])


def walk_batches(
    locate: Locate, settings: WalkSettings, seed: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Yield the random walks through each batch of term ids, as WALKS."""
    index = map_arrays(Index, locate)
    for batch in batches:
        terms = np.array(batch["id"])
        tokens, offsets = random_walks(index, terms, settings.per_term, settings.depth, seed)
        numbers = np.tile(np.arange(settings.per_term, dtype=np.int32), len(terms))
        walks = {"term": terms.repeat(settings.per_term), "number": numbers, "tokens": list_column(tokens, offsets)}
        yield pa.record_batch(walks)


class IndexBackend:
    def __init__(self, folder: Path, locate: Locate) -> None:
        """`folder` holds the index on the driver, and `locate` finds its files on an executor."""
        self._folder, self._locate = folder, locate

    def draw(self, draws: DataFrame, settings: SampleSettings, seed: int) -> DataFrame:
        return draws.mapInArrow(partial(_draw_batches, self._locate, settings, seed), DRAWN)

    def count(self, queries: DataFrame, settings: LabelSettings) -> DataFrame:
        return queries.select("id", "patterns").mapInArrow(partial(_count_batches, self._locate, settings), LABELS)

    def walk(self, terms: DataFrame, settings: WalkSettings, seed: int) -> DataFrame:
        return terms.select("id").mapInArrow(partial(walk_batches, self._locate, settings, seed), WALKS)

    def upper_bound(self, patterns: Array) -> float:
        count = self._counter.count(patterns)
        return math.inf if count is None else count

    @cached_property
    def _counter(self) -> Counter:
        return open_counter(self._folder, _QUICK_WORK, shares_work=False)
