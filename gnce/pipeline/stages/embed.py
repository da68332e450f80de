"""The stage `embed`: train RDF2Vec vectors on the table `walks`, and write them to the table `embeddings`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gnce.config.settings import EmbedSettings, Settings
from gnce.numeric import Array
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.storage.delta import DataFile, latest_version, write_file
from gnce.storage.facts import EmbedFacts, EncodeFacts
from gnce.storage.parquet import list_column, read_batches, read_rows

EMBEDDINGS = pa.schema({"id": pa.int32(), "vector": pa.list_(pa.float32()), "context": pa.list_(pa.float32())})
_ROWS_A_FILE = 100_000
"""The walks or vectors that are written at a time. More make fewer files, and take more memory."""


def _write_corpus(walk_files: Sequence[str], seed: int, corpus: Path) -> None:
    """Write one walk a line, shuffled, since gensim reads in order. They take less memory than the vectors will."""
    walks = read_rows(walk_files).sort_by([("term", "ascending"), ("number", "ascending")])
    tokens, order = walks["tokens"].combine_chunks(), np.random.default_rng(seed).permutation(len(walks))
    with corpus.open("wb") as file:
        for first in range(0, len(order), _ROWS_A_FILE):
            lines = pc.binary_join(tokens.take(order[first : first + _ROWS_A_FILE]).cast(pa.list_(pa.string())), " ")
            pa.csv.write_csv(
                pa.table([lines], ["line"]), file, pa.csv.WriteOptions(include_header=False, quoting_style="none")
            )


@dataclass(frozen=True)
class EmbedStage(Stage):
    name, needs, tables = "embed", ("walk",), ("embeddings",)

    settings: EmbedSettings
    seed: int

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(settings.embed, settings.seed)

    def depends_on(self, resources: Resources) -> object:
        return [self.settings, self.seed]

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        rows = resources.tables.commit(
            "embeddings", EMBEDDINGS, self.fit_vectors(resources, resources.tables.files("walks"))
        )
        version = latest_version(resources.store, "embeddings") or 0
        return Result(rows, EmbedFacts(terms=resources.state.facts(EncodeFacts).terms, first_version=version))

    def fit_vectors(
        self,
        resources: Resources,
        walk_files: Sequence[str],
        only: Array | None = None,
        frozen_files: Sequence[str] = (),
    ) -> list[DataFile]:
        """Train vectors, and return files for the table: with all the terms in the walks, or `only` with some.

        The vectors in `frozen_files` stay as they are, so that the new ones lie in the same space.
        """
        from gnce.training.rdf2vec import train_vectors  # Part of the `train` extra, which an update may do without.

        corpus, files = resources.temporary_folder() / "walks.txt", []
        _write_corpus(walk_files, self.seed, corpus)

        def on_epoch(epoch: int) -> None:
            resources.progress.detail(f"epoch {epoch}/{self.settings.epochs}")

        ids, *matrices = train_vectors(corpus, self.settings, self.seed, on_epoch, read_batches(frozen_files))
        corpus.unlink()
        rows = np.arange(len(ids)) if only is None else np.flatnonzero(np.isin(ids, only))
        for first in range(0, len(rows), _ROWS_A_FILE):
            part = rows[first : first + _ROWS_A_FILE]
            columns = [ids[part], *(list_column(matrix[part], np.arange(len(part) + 1)) for matrix in matrices)]
            files.append(write_file(resources.store, pa.table(columns, schema=EMBEDDINGS), compression="none"))
        return files
