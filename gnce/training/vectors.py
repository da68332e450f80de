"""The table of RDF2Vec vectors that a network reads."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

from gnce.estimator.inputs import RANDOM_VECTOR, VARIABLE_VECTOR
from gnce.estimator.model_directory import Vectors
from gnce.graph.arrays import frozen
from gnce.graph.compiling import Array
from gnce.storage.parquet import flat_values, read_batches


def vector_table(files: Sequence[str], terms: int, dimensions: int, seed: int) -> Vectors:
    """From the files of the `embeddings` table."""
    ids, blocks = [], [np.ones((VARIABLE_VECTOR + 1, dimensions), np.float32)]
    for batch in read_batches(files, ["id", "vector"]):
        ids.append(batch["id"].to_numpy())
        blocks.append(flat_values(batch["vector"]).reshape(-1, dimensions))
    table, rows = np.concatenate(blocks), np.full(terms, RANDOM_VECTOR, np.int32)
    rows[np.concatenate(ids)] = np.arange(VARIABLE_VECTOR + 1, len(table))
    table[RANDOM_VECTOR] = np.random.default_rng(seed).normal(0, dimensions**-0.5, dimensions)
    return Vectors(frozen(rows), table)


def projected(vectors: Array, weights_file: Path) -> Array:
    """As a model holds them: already through the network's first step, where it has one."""
    weights = load_file(weights_file)
    return vectors @ weights["project.weight"].T + weights["project.bias"] if "project.weight" in weights else vectors
