"""Which split a query is in. That follows from its canonical form and the work directory, and never changes there."""

import hashlib
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from gnce.index.hashing import hash_patterns, mix
from gnce.jit.compiling import kernel
from gnce.numeric import Array
from gnce.storage.parquet import flat_patterns

SPLITS = {"train": 80, "validation": 5, "calibration": 10, "test": 5}
"""The percentage of queries in each."""
SPLIT_OF_PERCENTILE = np.repeat(list(SPLITS), list(SPLITS.values()))
QUERIES = "id long, shape string, split string, patterns array<int>"


@kernel
def percentiles(patterns: Array, offsets: Array, split_seed: int) -> Array:
    """A number from 0 to 99 for each query, which is patterns[offsets[i]:offsets[i + 1]] in canonical form."""
    found = np.empty(len(offsets) - 1, np.int64)
    for query in range(len(found)):
        found[query] = mix(split_seed, hash_patterns(patterns[offsets[query] : offsets[query + 1]])) % 100
    return found


def text_percentile(text: str, split_seed: int) -> int:
    """The same for a whole query, by its `training_text`."""
    return int.from_bytes(hashlib.sha256(f"{split_seed} {text}".encode()).digest()[:8]) % 100


def _split_batches(split_seed: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        splits = SPLIT_OF_PERCENTILE[percentiles(*flat_patterns(batch["patterns"]), split_seed)]
        yield batch.add_column(2, "split", pa.array(splits, pa.string()))


def with_splits(queries: DataFrame, split_seed: int) -> DataFrame:
    """QUERIES, from their id, shape and patterns."""
    return queries.select("id", "shape", "patterns").mapInArrow(partial(_split_batches, split_seed), QUERIES)
