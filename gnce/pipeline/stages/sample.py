"""Random queries, free of isomorphic twins, to the table `queries`.

They are the first distinct ones in the order of their draws, and so depend on the seed alone.
"""

from functools import reduce

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.errors import GnceError
from gnce.graph.arrays import map_arrays
from gnce.graph.dictionary import UNKNOWN, Dictionary, encode_atoms, pack_atoms
from gnce.matching.canonical import canonical_form
from gnce.pipeline.backends.choice import check_preset
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.splits import with_splits
from gnce.sparql.query import Query
from gnce.sparql.workloads import read_workload, workload_digest

FEWEST_TRIPLES, FEWEST_QUERIES = 100, 200
_MOST_DRAWS = 20  # For each query asked for.
_BLOCK = 4096


def without_twins(drawn: DataFrame, excluded: DataFrame) -> DataFrame:
    firsts = drawn.groupBy("patterns").agg(F.min("id").alias("id"), F.min_by("shape", "id").alias("shape"))
    return firsts.join(F.broadcast(excluded), "patterns", "left_anti")


def first_queries(distinct: DataFrame, count: int) -> DataFrame:
    """Like a sort and a limit, but no single task sees more than a block of draws."""
    block = F.floor(F.col("id") / _BLOCK)
    for number, size in sorted(distinct.groupBy(block).count().collect()):
        if size >= count:
            ids = sorted(row.id for row in distinct.where(block == number).select("id").collect())
            return distinct.where(F.col("id") <= ids[count - 1])
        count -= size
    return distinct


def _excluded_forms(context: Context) -> DataFrame:
    dictionary, forms = map_arrays(Dictionary, context.workdir.index()), []
    for workload in context.settings.sample.exclude:
        for entry in read_workload(workload, context.settings.query.prefixes):
            if not isinstance(entry.query, Query):
                context.progress.say(f"warning: {workload}, line {entry.line}, excludes nothing: {entry.query}")
                continue
            patterns = encode_atoms(dictionary, pack_atoms(entry.query.atoms))
            if UNKNOWN not in patterns:
                forms.append(canonical_form(patterns).ravel())
    return context.spark.createDataFrame(pa.table({"patterns": pa.array(forms, pa.list_(pa.int32()))}))


def _too_small(found: str) -> GnceError:
    return GnceError(
        f"The graph is too small to train on: it has {found}. Training needs at least {FEWEST_TRIPLES} triples "
        f"and {FEWEST_QUERIES} distinct queries. For a graph this small, `gnce count` is exact and as quick."
    )


def _run(context: Context) -> Result:
    settings, triples = context.settings.sample, context.facts("statistics")["triples"]
    if triples < FEWEST_TRIPLES:
        raise _too_small(f"{triples} triples")
    check_preset(context.settings.preset, *context.engine_choice)
    excluded, rounds = _excluded_forms(context), []
    draws = found = 0
    success = 0.8
    while found < settings.queries and draws < _MOST_DRAWS * settings.queries and success > 0.01:
        more = min(int(1.2 * (settings.queries - found) / success) + _BLOCK, _MOST_DRAWS * settings.queries - draws)
        numbers = context.spark.range(draws, draws + more, numPartitions=context.partitions)
        rounds.append(context.engine.draw(numbers, settings, context.query_seed).persist())
        distinct = without_twins(reduce(lambda earlier, later: earlier.union(later), rounds), excluded)
        previous, found, draws = found, distinct.count(), draws + more
        success = (found - previous) / more
        context.progress.detail(f"{found:,} distinct queries")
    if found < FEWEST_QUERIES:
        raise _too_small(f"only {found} distinct queries of the shapes and sizes asked for")
    if found < settings.queries:
        context.progress.say(
            f"warning: the graph yields {found:,} distinct queries, not the {settings.queries:,} asked for"
        )
    context.tables.write("queries", with_splits(first_queries(distinct, settings.queries), context.split_seed))
    for drawn in rounds:
        drawn.unpersist()
    return Result(min(found, settings.queries), {"draws": draws})


def _depends_on(context: Context) -> object:
    settings = context.settings.sample
    workloads = sorted(map(workload_digest, settings.exclude))
    return [settings.model_dump(exclude={"exclude"}), workloads, context.query_seed]


STAGE = Stage("sample", _run, needs=("index",), tables=("queries",), depends_on=_depends_on)
