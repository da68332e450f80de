"""Random queries, grown by one join a step for all draws and shapes together.

A draw is a row with its `nodes`, its `edges` between positions in `nodes`, and the graph's `triples` that those stand
for. A step that reaches a used triple or a dead end leaves the row as it was, and the next step tries again.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from gnce.config.limits import SHAPES
from gnce.config.settings import SampleSettings
from gnce.index.dictionary import Dictionary
from gnce.index.opening import Locate, map_arrays
from gnce.index.statistics import Statistics
from gnce.pipeline.backends import DRAWN
from gnce.pipeline.backends.join.walks import Steps, below
from gnce.pipeline.tables import Tables
from gnce.storage.parquet import flat_lists, flat_patterns, list_column
from gnce.workload.drawing import (
    CYCLE,
    FLOWER,
    NEAR_MISS,
    PATH,
    SNOWFLAKE,
    STAR,
    TREE,
    draw_kinds,
    finish_queries,
    new_recipe,
)

_KINDS = ("shape", "grown", "size")
_CYCLE_STEPS = 3
"""The edges that are grown before a cycle is closed with two more. Cycles thus have at most five."""
_CLOSING_TRIES = 12
"""The neighbours tried to close a cycle. More close more cycles, in a larger join."""
_STEPS_A_PLAN = 12
"""The steps after which the draws are materialized. More write less, and give Spark a longer plan to optimize."""


def _kind_batches(
    locate: Locate, settings: SampleSettings, seed: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    sizes = settings.min_patterns, settings.max_patterns
    recipe = new_recipe(map_arrays(Statistics, locate), settings.weights(), *sizes, seed)
    for batch in batches:
        kinds = draw_kinds(recipe, np.array(batch["id"]))
        yield pa.record_batch({"id": batch["id"]} | dict(zip(_KINDS, kinds, strict=True)))


def _query_batches(locate: Locate, seed: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    dictionary = map_arrays(Dictionary, locate)
    for batch in batches:
        kinds = np.array([batch["shape"], batch["grown"]])
        sketches = flat_lists(batch["terms"]), flat_patterns(batch["edges"])
        patterns, offsets = finish_queries(dictionary, seed, np.array(batch["id"]), kinds, *sketches)
        drawn = {"id": batch["id"], "shape": pa.array(SHAPES).take(batch["shape"])}
        yield pa.record_batch(drawn | {"patterns": list_column(patterns, offsets)})


def _random(*purpose: str | int | Column) -> Column:
    return F.xxhash64("seed", "id", *map(F.lit, purpose))


def _choice(limit: Column | int, *purpose: str | int | Column) -> Column:
    return below(limit, _random(*purpose)).cast("int")


def _outline(draws: DataFrame) -> DataFrame:
    """Add each draw's plan: the length of its `cycle`, and the `stem` and `split` of a tree.

    The first `stem` edges form a path. Later edges start at the path's first node until the draw has `split` edges, and
    then at its last node.
    """
    grown, size, stem, percent = F.col("grown"), F.col("size"), F.col("stem"), _choice(100, "ring")
    longest = F.least(size - 2, F.when(grown == FLOWER, 4).otherwise(3))
    cycle = F.when(percent < 5, 2).when(percent < 45, 3).when(percent < 95, 4).otherwise(5)
    stems = F.when(grown == STAR, 0).when(grown == PATH, size).otherwise(1 + _choice(longest, "stem"))
    split = F.when(grown == SNOWFLAKE, stem + 1 + _choice(size - stem - 1, "split"))
    split = split.when((grown == FLOWER) & (_choice(4, "split") > 0), stem).otherwise(size)
    return draws.withColumn("stem", stems).withColumns({"split": split, "cycle": F.least(size, cycle)})


def _begin(steps: Steps, predicates: DataFrame, draws: DataFrame) -> DataFrame:
    """Give each draw its first node: a uniform subject or, in 15% of draws, a subject of a uniform predicate."""
    drawn = _choice(predicates.count(), "predicate") == F.col("number")
    within = F.when(_choice(100, "begin") < 85, steps.subjects).otherwise(F.col("uses"))
    begun = steps.take(draws.join(F.broadcast(predicates), drawn), within, _random("subject"))
    nothing = F.array().cast("array<array<int>>")
    return begun.select(
        *draws.columns, F.array("step.subject").alias("nodes"), nothing.alias("edges"), nothing.alias("triples")
    )


def _with_edge(draws: DataFrame, ends: tuple[Column, Column], triple: Column, is_added: Column) -> DataFrame:
    added = {"edges": F.array(ends[0], triple[1], ends[1]), "triples": triple}
    return draws.withColumns(
        {name: F.when(is_added, F.array_append(name, new)).otherwise(F.col(name)) for name, new in added.items()}
    )


def _grow(steps: Steps, draws: DataFrame, source: Column, goal: Column, *purpose: int | Column) -> DataFrame:
    """Try to add an edge at the node `source`, unless the draw has `goal` edges."""
    edges, stem, is_free = F.size("edges"), F.col("stem"), F.col("grown").isin(TREE, CYCLE)
    draws = draws.withColumns({"source": source, "new": F.size("nodes")})
    node, source, new, is_outward = F.get("nodes", F.col("source")), F.col("source"), F.col("new"), F.col("is_outward")
    prefers_out = (node["outgoing"]["size"] > 0) & (_choice(10, "direction", *purpose) < 6)
    draws = draws.withColumn("is_outward", ~is_free | (node["incoming"]["size"] == 0) | prefers_out)
    within = F.when(edges >= goal, None).when(is_outward, node["outgoing"]).otherwise(node["incoming"])
    draws = steps.take(draws, within, _random("step", *purpose))

    far = F.when(is_outward, F.col("step.object")).otherwise(F.col("step.subject"))
    triple = F.array("step.subject.id", "step.predicate", "step.object.id")
    must_lead_on = ~is_free & ((edges < stem - 1) | ((edges == stem - 1) & (F.col("split") < F.col("size"))))
    is_fit = F.col("step").isNotNull() & ~F.array_contains("triples", triple)
    draws = draws.withColumn("is_added", is_fit & (~must_lead_on | (far["outgoing"]["size"] > 0)))
    ends = F.when(is_outward, source).otherwise(new), F.when(is_outward, new).otherwise(source)
    draws = _with_edge(draws, ends, triple, F.col("is_added"))
    nodes = F.when(F.col("is_added"), F.array_append("nodes", far)).otherwise(F.col("nodes"))
    return draws.withColumn("nodes", nodes).drop("source", "new", "is_outward", "step", "is_added")


def _next_source(step: int) -> Column:
    """Return the position in `nodes` at which each draw's next edge starts."""
    edges, grown, stem = F.size("edges"), F.col("grown"), F.col("stem")
    source = F.when((grown == CYCLE) & (edges < F.col("cycle")), edges)
    source = source.when(grown.isin(TREE, CYCLE), _choice(F.size("nodes"), "source", step))
    return source.when(edges < stem, edges).when(edges < F.col("split"), 0).otherwise(stem)


def _close_cycles(steps: Steps, edges: DataFrame, paths: DataFrame) -> DataFrame:
    """Close each path into a cycle, by a new node that is adjacent to both of its ends. Paths with none are dropped.

    The node is sought among the neighbours of the end with the lower degree.
    """
    end, last = F.col("cycle") - 2, F.col("cycle") - 1
    first_node, end_node = F.get("nodes", 0), F.get("nodes", end)
    first_degree, end_degree = (node["outgoing"]["size"] + node["incoming"]["size"] for node in (first_node, end_node))
    tries = paths.where(F.size("edges") == end).withColumns(
        {
            "other": F.when(first_degree > end_degree, 0).otherwise(end),
            "try": F.explode(F.sequence(F.lit(1), F.lit(_CLOSING_TRIES))),
        }
    )
    other, link = F.col("other"), F.col("link")
    tries = _grow(steps, tries, end - other, last, -F.col("try")).where(F.size("edges") == last)
    pair = F.array_sort(F.array(F.get("nodes", last)["id"], F.get("nodes", other)["id"]))
    links = edges.select(
        F.array_sort(F.array("subject", "object")).alias("pair"), F.array(*edges.columns).alias("link")
    )
    linked = tries.withColumn("pair", pair).join(links, "pair").where(~F.array_contains("triples", link))
    is_from_last = link[0] == F.get("nodes", last)["id"]
    ends = F.when(is_from_last, last).otherwise(other), F.when(is_from_last, other).otherwise(last)
    cycles = _with_edge(linked, ends, link, F.lit(True))
    chosen = F.min_by(F.struct(*paths.columns), _random(F.col("try"), link))
    return cycles.groupBy("id").agg(chosen.alias("chosen")).select("chosen.*")


def _spoil(steps: Steps, predicates: DataFrame, draws: DataFrame) -> DataFrame:
    """Add the nodes' `terms`. A near miss's last node gets another term that has the same role for its predicate."""
    edge, last = F.get("edges", F.size("edges") - 1), F.size("nodes") - 1
    draws = draws.join(F.broadcast(predicates), edge[1] == F.col("predicate"))
    draws = steps.take(draws, F.when(F.col("shape") == NEAR_MISS, F.col("uses")), _random("spoil"))
    other = F.when(edge[0] == last, F.col("step.subject.id")).otherwise(F.col("step.object.id"))
    terms = F.col("nodes.id")
    return draws.withColumn("terms", F.array_append(F.slice(terms, 1, last), F.coalesce(other, terms[last])))


def draw_by_joins(
    tables: Tables, steps: Steps, locate: Locate, numbers: DataFrame, settings: SampleSettings, seed: int
) -> DataFrame:
    """Return a row of DRAWN for each `id` in `numbers` whose draw succeeds."""
    ranges = steps.nodes.where("uses.size > 0").select("id", "uses").orderBy("id").collect()
    predicates = numbers.sparkSession.createDataFrame(
        [(number, *row) for number, row in enumerate(ranges)],
        "number int, predicate int, uses struct<start: long, size: long>",
    )
    kinds = numbers.mapInArrow(
        partial(_kind_batches, locate, settings, seed), "id long, shape int, grown int, size int"
    )
    draws = _begin(steps, predicates, _outline(kinds.withColumn("seed", F.lit(seed))))
    is_cycle, size = F.col("grown") == CYCLE, F.col("size")
    for step in range(_CYCLE_STEPS):
        draws = _grow(steps, draws, _next_source(step), F.when(is_cycle, F.col("cycle") - 2).otherwise(size), step)
    draws = tables.stash(draws)
    draws = draws.where(~is_cycle).unionByName(_close_cycles(steps, tables.read("edges"), draws.where(is_cycle)))
    for step in range(_CYCLE_STEPS, 3 * settings.max_patterns // 2 + 1):
        draws = _grow(steps, draws, _next_source(step), size, step)
        draws = tables.stash(draws) if step % _STEPS_A_PLAN == 0 else draws

    # Whatever its size, a star is a star and a path is a path. The other shapes must be complete.
    enough = F.when(F.col("shape") == STAR, 1).when(F.col("shape") == PATH, 2).otherwise(size)
    whole = _spoil(steps, predicates, draws.where(F.size("edges") >= F.greatest(enough, F.lit(settings.min_patterns))))
    sketches = whole.select("id", "shape", "grown", "terms", F.flatten("edges").alias("edges"))
    return tables.stash(sketches.mapInArrow(partial(_query_batches, locate, seed), DRAWN))
