"""The table of RDF2Vec vectors that a network reads."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from gnce.estimator.inputs import RANDOM_VECTOR, VARIABLE_VECTOR
from gnce.estimator.model_directory import Vectors
from gnce.graph.arrays import frozen
from gnce.training.parquet import flat_values


def vector_table(embeddings: Iterable[pa.RecordBatch], terms: int, dimensions: int, seed: int) -> Vectors:
    """From batches of the `embeddings` table."""
    ids, blocks = [], [np.ones((VARIABLE_VECTOR + 1, dimensions), np.float32)]
    for batch in embeddings:
        ids.append(batch["id"].to_numpy())
        blocks.append(flat_values(batch["vector"]).reshape(-1, dimensions))
    table, rows = np.concatenate(blocks), np.full(terms, RANDOM_VECTOR, np.int32)
    rows[np.concatenate(ids)] = np.arange(VARIABLE_VECTOR + 1, len(table))
    table[RANDOM_VECTOR] = np.random.default_rng(seed).normal(0, dimensions**-0.5, dimensions)
    return Vectors(frozen(rows), table)
