"""Skip-gram over walks."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from gensim.models import Word2Vec
from gensim.models.callbacks import CallbackAny2Vec

from gnce.graph.compiling import Array
from gnce.settings import EmbedSettings


class _EpochCounter(CallbackAny2Vec):
    def __init__(self, on_epoch: Callable[[int], None]) -> None:
        self._on_epoch, self._epoch = on_epoch, 0

    def on_epoch_begin(self, model: Word2Vec) -> None:
        self._epoch += 1
        self._on_epoch(self._epoch)


def train_vectors(
    corpus: Path, settings: EmbedSettings, seed: int, on_epoch: Callable[[int], None]
) -> tuple[Array, Array]:
    """The corpus has one walk a line, as term ids, shuffled. Returns each id in it, and its vector."""
    model = Word2Vec(
        corpus_file=str(corpus),  # The one kind of input that scales with cores.
        sg=1,
        min_count=1,
        vector_size=settings.dimensions,
        window=settings.window,
        epochs=settings.epochs,
        seed=seed,
        workers=os.cpu_count() or 1,
        callbacks=[_EpochCounter(on_epoch)],
    )
    return np.array(model.wv.index_to_key).astype(np.int32), model.wv.vectors
