"""`gnce export`: copy results into a catalog, such as Unity Catalog, for dashboards and alerts."""

import json
from collections.abc import Mapping
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from gnce.errors import GnceError
from gnce.lifecycle.updating import open_amended
from gnce.pipeline.sources import quoted_table
from gnce.storage.locations import Location
from gnce.storage.versions import read_decisions

_DECISIONS = "number long, time string, command string, outcome string, reason string, live long, details string"


def export(location: Location, schema: str, choices: Mapping[str, Any], spark: SparkSession | None = None) -> list[str]:
    """Returns the names of the tables, each of which is replaced."""
    quoted = quoted_table(schema)
    with open_amended(location, choices, spark, "export") as context:
        tables = context.tables
        decisions = [decision | {"details": json.dumps(decision)} for decision in read_decisions(context.workdir)]
        frames = {name: tables.read(name) for name in ("evaluations", "runs") if tables.exists(name)}
        frames["decisions"] = context.spark.createDataFrame(decisions, _DECISIONS).withColumn(
            "time", F.to_timestamp("time")
        )
        if tables.exists("embeddings"):
            terms = tables.read("terms").join(tables.read("occurrences"), "id")
            frames["terms"] = terms.join(tables.read("embeddings").select("id", "vector"), "id", "left")
        for name, rows in frames.items():
            try:
                writer = rows.write.format("delta").mode("overwrite").option("overwriteSchema", "true")
                writer.saveAsTable(f"{quoted}.gnce_{name}")
            except AnalysisException as error:
                raise GnceError(f"{schema}.gnce_{name} cannot be written: {str(error).splitlines()[0]}") from None
    return [f"{schema}.gnce_{name}" for name in frames]
