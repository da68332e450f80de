"""RDF2Vec vectors from `walks`, to the table `embeddings`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import EmbedSettings, Settings
from gnce.graph.compiling import Array
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.tables import latest_version
from gnce.storage.facts import EmbedFacts, EncodeFacts
from gnce.storage.parquet import list_column, read_batches

_ROWS_A_FILE = 100_000


def sentences(walks: DataFrame, seed: int) -> DataFrame:
    """Shuffled, since gensim reads in file order."""
    order = F.xxhash64("term", "number", F.lit(seed))
    return walks.orderBy(order).select(F.array_join(F.col("tokens").cast("array<string>"), " ").alias("line"))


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
        folder, rows = self.fit_vectors(resources, resources.tables.read("walks"))
        resources.tables.write_from_parquet("embeddings", folder)
        version = latest_version(resources.store, "embeddings") or 0
        return Result(rows, EmbedFacts(terms=resources.state.facts(EncodeFacts).terms, first_version=version))

    def fit_vectors(
        self, resources: Resources, walks: DataFrame, only: Array | None = None, frozen_files: Sequence[str] = ()
    ) -> tuple[Path, int]:
        """A local folder of Parquet files with the vectors, of all terms walked or `only` some, and their number."""
        from gnce.training.rdf2vec import train_vectors  # Part of the `train` extra, which an update may do without.

        corpus, folder = resources.temporary_folder() / "walks.txt", resources.temporary_folder()
        with corpus.open("wb") as file:
            for batch in resources.tables.stream(sentences(walks, self.seed)):
                pa.csv.write_csv(batch, file, pa.csv.WriteOptions(include_header=False, quoting_style="none"))

        def on_epoch(epoch: int) -> None:
            resources.progress.detail(f"epoch {epoch}/{self.settings.epochs}")

        ids, *matrices = train_vectors(corpus, self.settings, self.seed, on_epoch, read_batches(frozen_files))
        corpus.unlink()
        rows = np.arange(len(ids)) if only is None else np.flatnonzero(np.isin(ids, only))
        for first in range(0, len(rows), _ROWS_A_FILE):
            part = rows[first : first + _ROWS_A_FILE]
            columns = [ids[part], *(list_column(matrix[part], np.arange(len(part) + 1)) for matrix in matrices)]
            table = pa.table(columns, ["id", "vector", "context"])
            pq.write_table(table, folder / f"{first}.parquet", use_dictionary=False)
        return folder, len(rows)
