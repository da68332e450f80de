"""Random walks through the terms that get a vector, to the table `walks`."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.pipeline.context import Context, Result, Stage

ALL_TERMS_UP_TO = 200_000


def terms_in_training(queries: DataFrame, predicates: DataFrame) -> DataFrame:
    """The other splits' terms are left out, so that those queries lack vectors as often as a user's will."""
    constants = queries.where(F.col("split") == "train").select(F.explode("patterns").alias("id"))
    return constants.union(predicates.select("id")).where(F.col("id") >= 0).distinct()


def _walks_all(context: Context) -> bool:
    scope = context.settings.walk.terms
    return scope == "all" or (scope == "auto" and context.facts("encode")["terms"] <= ALL_TERMS_UP_TO)


def _run(context: Context) -> Result:
    tables, is_all = context.tables, _walks_all(context)
    terms = (
        tables.read("occurrences") if is_all else terms_in_training(tables.read("queries"), tables.read("predicates"))
    )
    spread = terms.select("id").repartition(context.partitions)
    tables.write("walks", context.engine.walk(spread, context.settings.walk, context.settings.seed))
    return Result(tables.read("walks").count(), {"terms": "all" if is_all else "queries"})


def _depends_on(context: Context) -> object:
    # Walks through all terms, and the costly vectors after them, outlive a change of the queries.
    queries = None if _walks_all(context) else context.workdir.state["stages"].get("sample", {}).get("signature")
    return [context.settings.walk, context.settings.seed, queries]


STAGE = Stage("walk", _run, needs=("index",), tables=("walks",), depends_on=_depends_on)
