"""RDF2Vec: gensim's skip-gram model, trained on random walks through the graph."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
from gensim.models import Word2Vec
from gensim.models.callbacks import CallbackAny2Vec

from gnce.config.settings import EmbedSettings
from gnce.errors import GnceError
from gnce.numeric import Array
from gnce.storage.parquet import flat_values


class _EpochCounter(CallbackAny2Vec):
    def __init__(self, on_epoch: Callable[[int], None]) -> None:
        self._on_epoch, self._epoch = on_epoch, 0

    def on_epoch_begin(self, model: Word2Vec) -> None:
        self._epoch += 1
        self._on_epoch(self._epoch)


def _freeze(model: Word2Vec, ids: Array, frozen: Iterable[pa.RecordBatch]) -> None:
    """Load known terms' vectors into the model and lock them. Their context vectors come too, to keep the space."""
    rows = np.full(ids.max() + 2, -1)
    rows[ids] = np.arange(len(ids))
    for batch in frozen:
        if len(model.wv.vectors_lockf) < len(ids):
            model.wv.vectors_lockf = np.ones(len(ids), np.float32)
        places = rows[np.minimum(batch["id"].to_numpy(), len(rows) - 1)]
        known, places = batch.filter(places >= 0), places[places >= 0]
        if len(known) and len(known["vector"][0]) != model.vector_size:
            raise GnceError(
                f"The embeddings have {len(known['vector'][0])} dimensions, but embed.dimensions is "
                f"{model.vector_size}. Only `gnce run` can change it."
            )
        model.wv.vectors_lockf[places] = 0
        for name, matrix in (("vector", model.wv.vectors), ("context", model.syn1neg)):
            if name in known.schema.names:
                matrix[places] = flat_values(known[name]).reshape(-1, model.vector_size)


def train_vectors(
    corpus: Path,
    settings: EmbedSettings,
    seed: int,
    on_epoch: Callable[[int], None],
    frozen: Iterable[pa.RecordBatch] = (),
) -> tuple[Array, Array, Array]:
    """Return the corpus's term ids, their vectors, and their context vectors. Those in `frozen` keep their vectors.

    The corpus has one walk a line, as term ids, in random order. It is a file since no other input to gensim scales
    with the cores.
    """
    shape = {"vector_size": settings.dimensions, "window": settings.window}
    model = Word2Vec(sg=1, min_count=1, seed=seed, workers=os.cpu_count() or 1, **shape)
    model.build_vocab(corpus_file=str(corpus))
    ids = np.array(model.wv.index_to_key).astype(np.int32)
    _freeze(model, ids, frozen)
    totals = {"total_examples": model.corpus_count, "total_words": model.corpus_total_words}
    model.train(corpus_file=str(corpus), epochs=settings.epochs, callbacks=[_EpochCounter(on_epoch)], **totals)
    return ids, model.wv.vectors, model.syn1neg
