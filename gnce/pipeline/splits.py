"""The assignment of queries to the splits for training, validation, calibration and testing.

A query's split follows from a hash of its canonical form and the work directory's seed. So it never changes in that
directory, and no later model is tested on a query that an earlier one was trained on.
"""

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
"""The percentage of queries in each split. Holding out more steadies the scores, and leaves fewer to learn from."""
LEARNED_SPLITS = ("train", "validation")
"""The splits that training reads. The others are held out."""
SPLIT_OF_PERCENTILE = np.repeat(list(SPLITS), list(SPLITS.values()))
QUERIES = "id long, shape string, split string, patterns array<int>"


@kernel
def percentiles(patterns: Array, offsets: Array, split_seed: int) -> Array:
    """Return an int64 from 0 to 99 for each query: mix(split_seed, hash of its patterns) modulo 100.

    `patterns` has the shape (patterns, 3), and holds the atoms of all queries, one after another. Query i is
    patterns[offsets[i]:offsets[i + 1]], and must be in canonical form, so that isomorphic queries get the same number.
    SPLIT_OF_PERCENTILE maps the number to a split.
    """
    found = np.empty(len(offsets) - 1, np.int64)
    for query in range(len(found)):
        found[query] = mix(split_seed, hash_patterns(patterns[offsets[query] : offsets[query + 1]])) % 100
    return found


def text_percentile(text: str, split_seed: int) -> int:
    """Return a number from 0 to 99 for a whole query, from a hash of its `training_text`."""
    return int.from_bytes(hashlib.sha256(f"{split_seed} {text}".encode()).digest()[:8]) % 100


def _split_batches(split_seed: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        splits = SPLIT_OF_PERCENTILE[percentiles(*flat_patterns(batch["patterns"]), split_seed)]
        yield batch.add_column(2, "split", pa.array(splits, pa.string()))


def with_splits(queries: DataFrame, split_seed: int) -> DataFrame:
    """Add each query's `split` to its id, shape and patterns, which gives the schema QUERIES."""
    return queries.select("id", "shape", "patterns").mapInArrow(partial(_split_batches, split_seed), QUERIES)
