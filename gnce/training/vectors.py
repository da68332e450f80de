"""What the network reads of each term: its RDF2Vec vector and its statistics."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

from gnce.estimator.features import FIRST_TERM_VECTOR, RANDOM_VECTOR
from gnce.estimator.vectors import Vectors
from gnce.index.parts import pack_term_statistics
from gnce.index.statistics import Statistics, term_id_count
from gnce.numeric import Array
from gnce.storage.parquet import flat_values, read_batches


def vector_table(files: Sequence[str], dimensions: int, seed: int) -> Vectors:
    """Read the vectors from files of the table `embeddings`. Rows for variables and for terms with none come first."""
    ids, blocks = [], [np.ones((FIRST_TERM_VECTOR, dimensions), np.float32)]
    blocks[0][RANDOM_VECTOR] = np.random.default_rng(seed).normal(0, dimensions**-0.5, dimensions)
    for batch in read_batches(files, ["id", "vector"]):
        ids.append(batch["id"].to_numpy())
        blocks.append(flat_values(batch["vector"]).reshape(-1, dimensions))
    return Vectors.in_order(np.concatenate(ids), np.concatenate(blocks))


def projected(vectors: Array, weights_file: Path) -> Array:
    """Return the vectors as a model stores them: already through the network's input projection, if it has one."""
    weights = load_file(weights_file)
    return vectors @ weights["project.weight"].T + weights["project.bias"] if "project.weight" in weights else vectors


def pack_statistics(statistics: Statistics, example_files: Sequence[str]) -> bytes:
    """Serialize the statistics of the examples' terms. This small file is all that a worker needs of the graph."""
    is_used = np.zeros(term_id_count(statistics), bool)
    for batch in read_batches(example_files, ["patterns"]):
        atoms = flat_values(batch["patterns"])
        is_used[atoms[(atoms >= 0) & (atoms < len(is_used))]] = True
    return pack_term_statistics(statistics, np.flatnonzero(is_used))
