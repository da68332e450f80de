"""`gnce export`: copy results into a catalog, such as Unity Catalog, for dashboards and alerts."""

import json
from collections.abc import Mapping
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from gnce.errors import GnceError
from gnce.ingest.sources import quoted_table
from gnce.lifecycle.runs import open_amended
from gnce.storage.decisions import read_decisions
from gnce.storage.locations import Location

_DECISIONS = "number long, time string, command string, outcome string, reason string, live long, details string"


def export(
    location: Location, schema: str, overrides: Mapping[str, Any], spark: SparkSession | None = None
) -> list[str]:
    """Replace the tables gnce_* in a catalog's schema, and return their names."""
    quoted = quoted_table(schema)
    with open_amended(location, overrides, spark) as run:
        tables = run.resources.tables
        decisions = [decision.to_json() for decision in read_decisions(run.workdir)]
        decisions = [decision | {"details": json.dumps(decision)} for decision in decisions]
        frames = {name: tables.read(name) for name in ("evaluations", "runs") if tables.exists(name)}
        frames["decisions"] = tables.frame(decisions, _DECISIONS).withColumn("time", F.to_timestamp("time"))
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
