"""RDF2Vec vectors from `walks`, to the table `embeddings`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.graph.compiling import Array
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.tables import latest_version
from gnce.storage.parquet import list_column, read_batches

_ROWS_A_FILE = 100_000


def sentences(walks: DataFrame, seed: int) -> DataFrame:
    """Shuffled, since gensim reads in file order."""
    order = F.xxhash64("term", "number", F.lit(seed))
    return walks.orderBy(order).select(F.array_join(F.col("tokens").cast("array<string>"), " ").alias("line"))


def embed_walks(
    context: Context, walks: DataFrame, only: Array | None = None, frozen_files: Sequence[str] = ()
) -> tuple[Path, int]:
    """A local folder of Parquet files with the vectors, of all terms in the walks or `only` some, and their number."""
    from gnce.training.rdf2vec import train_vectors  # Part of the `train` extra, which ingest does without.

    settings, seed = context.settings.embed, context.settings.seed
    corpus, folder = context.temporary_folder() / "walks.txt", context.temporary_folder()
    with corpus.open("wb") as file:
        for batch in context.tables.stream(sentences(walks, seed)):
            pa.csv.write_csv(batch, file, pa.csv.WriteOptions(include_header=False, quoting_style="none"))

    def on_epoch(epoch: int) -> None:
        context.progress.detail(f"epoch {epoch}/{settings.epochs}")

    ids, *matrices = train_vectors(corpus, settings, seed, on_epoch, read_batches(frozen_files))
    corpus.unlink()
    rows = np.arange(len(ids)) if only is None else np.flatnonzero(np.isin(ids, only))
    for first in range(0, len(rows), _ROWS_A_FILE):
        part = rows[first : first + _ROWS_A_FILE]
        columns = [ids[part], *(list_column(matrix[part], np.arange(len(part) + 1)) for matrix in matrices)]
        pq.write_table(
            pa.table(columns, ["id", "vector", "context"]), folder / f"{first}.parquet", use_dictionary=False
        )
    return folder, len(rows)


def _run(context: Context) -> Result:
    folder, rows = embed_walks(context, context.tables.read("walks"))
    context.tables.write_from_parquet("embeddings", folder)
    facts = {"terms": context.facts("encode")["terms"], "first_version": latest_version(context.store, "embeddings")}
    return Result(rows, facts)


STAGE = Stage(
    "embed",
    _run,
    needs=("walk",),
    tables=("embeddings",),
    depends_on=lambda context: [context.settings.embed, context.settings.seed],
)
