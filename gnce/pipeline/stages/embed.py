"""RDF2Vec vectors from `walks`, to the table `embeddings`."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.pipeline.context import Context, Result, Stage
from gnce.training.parquet import list_column

_ROWS_A_FILE = 100_000


def sentences(walks: DataFrame, seed: int) -> DataFrame:
    """Shuffled, since gensim reads in file order."""
    order = F.xxhash64("term", "number", F.lit(seed))
    return walks.orderBy(order).select(F.array_join(F.col("tokens").cast("array<string>"), " ").alias("line"))


def _run(context: Context) -> Result:
    from gnce.training.rdf2vec import train_vectors  # Part of the `train` extra, which ingest does without.

    settings, seed = context.settings.embed, context.settings.seed
    corpus, folder = context.temporary_folder() / "walks.txt", context.temporary_folder()
    with corpus.open("wb") as file:
        for batch in context.tables.stream(sentences(context.tables.read("walks"), seed)):
            pa.csv.write_csv(batch, file, pa.csv.WriteOptions(include_header=False, quoting_style="none"))
    ids, vectors = train_vectors(
        corpus, settings, seed, lambda epoch: context.progress.detail(f"epoch {epoch}/{settings.epochs}")
    )
    corpus.unlink()
    for first in range(0, len(ids), _ROWS_A_FILE):
        part = vectors[first : first + _ROWS_A_FILE]
        table = pa.table(
            {"id": ids[first : first + _ROWS_A_FILE], "vector": list_column(part, np.arange(len(part) + 1))}
        )
        pq.write_table(table, folder / f"{first}.parquet", use_dictionary=False)
    context.tables.write_from_parquet("embeddings", folder)
    return Result(len(ids))


STAGE = Stage(
    "embed",
    _run,
    needs=("walk",),
    tables=("embeddings",),
    depends_on=lambda context: [context.settings.embed, context.settings.seed],
)
