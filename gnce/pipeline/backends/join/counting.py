"""Exact counts by variable elimination, for thousands of queries at once. `gnce.bgp.contraction` makes the plans.

A factor is a table of partial counts. The factors of all queries are rows of one DataFrame, (factor, keys, rest,
primes): `keys` are the variables of the factor's next join, and `rest` its other variables. Each round is one join of
that DataFrame with itself, on the right side's id and the keys. A row holds its count modulo as many primes as the
largest count may need, and the Chinese remainder theorem gives the count at the end.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from gnce.bgp.contraction import COLUMNS, PICKS, WIDTH, plan_each
from gnce.bgp.counting.arithmetic import PRIME_BITS, join_residues, prime
from gnce.index.arrays import no_rows
from gnce.index.opening import Locate, map_arrays
from gnce.index.orders import Index
from gnce.index.statistics import Degrees, Statistics
from gnce.index.triple_blocks import POSITIONS
from gnce.pipeline.backends import COUNTS, past_the_limit
from gnce.pipeline.tables import Tables
from gnce.storage.parquet import flat_patterns, list_column

HUB_ROWS = 10_000
"""A join key with more rows is split among tasks. A lower limit evens out skew, and copies more of the other side."""
_QUERIES_A_CORE, _MAX_QUERIES = 2_000, 50_000
"""The queries in a batch, for each core and in all. Larger batches need fewer joins, and broadcast larger plans."""

_PLAN = ", ".join(["id long", "fits boolean", *(f"{name} long" for name in COLUMNS), "picks array<int>"])


@dataclass(frozen=True)
class _Layout:
    """How many columns of each kind the factors of a batch have."""

    keys: int
    rest: int
    primes: int

    def names(self, kind: str, prefix: str = "") -> list[str]:
        return [f"{prefix}{kind}{number}" for number in range(getattr(self, kind))]

    def summed(self, rows: DataFrame, sources: dict[int, str], weights: list[Column]) -> DataFrame:
        """Return new factors: pick each row's variables from the `sources` as its `picks` say, and sum the weights."""
        places = [*range(self.keys), *range(WIDTH, WIDTH + self.rest)]
        columns = []
        for place, name in zip(places, self.names("keys") + self.names("rest"), strict=True):
            picked = [F.when(F.col("picks")[place] == number, F.col(source)) for number, source in sources.items()]
            columns.append(F.coalesce(*picked, F.lit(0)).alias(name))
        sums = [(F.sum(weight) % prime(number)).alias(f"primes{number}") for number, weight in enumerate(weights)]
        return rows.groupBy("factor", *columns).agg(*sums)


def _plan_batches(locate: Locate, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    known = no_rows(Index), map_arrays(Statistics, locate), map_arrays(Degrees, locate)
    for batch in batches:
        patterns, offsets = flat_patterns(batch["patterns"])
        (plans, fits), sizes = plan_each(*known, patterns, offsets), 2 * np.diff(offsets) - 1
        yield pa.record_batch(
            {"id": np.repeat(batch["id"], sizes), "fits": fits.repeat(sizes)}
            | {name: plans[:, column] for column, name in enumerate(COLUMNS)}
            | {"picks": list_column(plans[:, PICKS:].astype(np.int32), np.arange(len(plans) + 1))}
        )


def _label_batches(names: list[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Turn each query's residues, in the columns `names`, into a row of COUNTS."""
    for batch in batches:
        counts = join_residues((np.array(batch[name]).astype(object), prime(n)) for n, name in enumerate(names))
        digits = pa.array(counts.astype(str), pa.string(), mask=np.array(batch["reason"].is_valid()))
        yield pa.record_batch({"id": batch["id"], "count": digits, "reason": batch["reason"]})


def _pattern_factors(edges: DataFrame, patterns: DataFrame, layout: _Layout) -> DataFrame:
    """Return a factor for each triple pattern. Leaf variables are summed out here, so a hub's degree is one row."""
    given = [F.greatest(name, F.lit(-1)).cast("int").alias(f"given_{name}") for name in POSITIONS]
    patterns = patterns.select("factor", "picks", F.array(*POSITIONS).alias("atoms"), *given)
    forms = patterns.select(*(F.col(f"given_{name}") >= 0 for name in POSITIONS)).distinct().collect()
    lookups = (
        F.struct(*((F.col(name) if is_given else F.lit(-1)).alias(f"given_{name}") for name, is_given in pairs))
        for pairs in (zip(POSITIONS, form, strict=True) for form in forms or [Row(s=True, p=True, o=True)])
    )
    rows = edges.select(*POSITIONS, F.inline(F.array(*lookups)))
    rows = rows.join(F.broadcast(patterns), [f"given_{name}" for name in POSITIONS])
    for first, second in ((0, 1), (0, 2), (1, 2)):  # A variable may stand twice.
        are_equal = F.col(POSITIONS[first]) == F.col(POSITIONS[second])
        rows = rows.where((F.col("atoms")[second] != -1 - first) | are_equal)
    return layout.summed(rows, dict(enumerate(POSITIONS)), [F.lit(1)] * layout.primes)


def _sides(factors: DataFrame, joins: DataFrame, layout: _Layout) -> tuple[DataFrame, DataFrame]:
    """Return both sides of a round's joins. A left factor is copied for each join; a right one, the larger, is not."""

    def renamed(side: str) -> DataFrame:
        own = layout.names("rest") + layout.names("primes")
        return factors.withColumnsRenamed({"factor": side} | {name: f"{side}_{name}" for name in own})

    left = renamed("left").join(F.broadcast(joins.select("factor", "left", "right", "is_wide", "picks")), "left")
    return left, renamed("right").join(F.broadcast(joins.select("right")), "right", "left_semi")


def _join_factors(left: DataFrame, right: DataFrame, sizes: DataFrame, layout: _Layout) -> DataFrame:
    """Join the sides with salting: a hub's right rows are hashed into parts, and its left rows copied to every part."""
    on, parts = ["right", *layout.names("keys")], F.coalesce("parts", F.lit(1))
    hubs = sizes.where(F.col("count") > HUB_ROWS).select(*on, F.ceil(F.col("count") / HUB_ROWS).alias("parts"))
    left, right = (side.join(F.broadcast(hubs), on, "left") for side in (left, right))
    left = left.withColumn("part", F.explode(F.sequence(F.lit(0), parts - 1))).drop("parts")
    right = right.withColumn("part", F.pmod(F.xxhash64("right", *layout.names("rest", "right_")), parts)).drop("parts")
    sources = dict(enumerate(layout.names("keys")))
    sources |= dict(enumerate(layout.names("rest", "left_"), WIDTH))
    sources |= dict(enumerate(layout.names("rest", "right_"), 2 * WIDTH))
    weights = [F.col(f"left_primes{n}") * F.col(f"right_primes{n}") % prime(n) for n in range(layout.primes)]
    return layout.summed(left.join(right, [*on, "part"]), sources, weights)


def _count_batch(tables: Tables, plans: DataFrame, work_limit: int) -> DataFrame:
    """Return COUNTS for one batch of plans, with one join for each round."""
    steps = tables.stash(plans.where("fits").drop("id", "bits").dropDuplicates(["factor"]))
    figures = plans.groupBy("round").agg(*(F.max(name).alias(name) for name in ("keys", "rest", "bits", "is_wide")))
    rounds = figures.orderBy("round").collect()
    keys, rest, bits = (max(row[name] for row in rounds) for name in ("keys", "rest", "bits"))
    layout = _Layout(min(keys, WIDTH), min(rest, WIDTH), math.ceil(bits / PRIME_BITS))
    too_large: list[int] = []
    factors = tables.stash(_pattern_factors(tables.read("edges"), steps.where("round = 0"), layout))
    for row in rounds[1:]:
        left, right = _sides(factors, steps.where(F.col("round") == row["round"]), layout)
        sizes = right.groupBy("right", *layout.names("keys")).count()
        if row["is_wide"]:
            met = left.where("is_wide = 1").join(sizes, sizes.columns[:-1])
            work = met.groupBy("factor").agg(F.sum("count").alias("rows"))
            too_large += [over.factor for over in work.where(F.col("rows") > work_limit).collect()]
        left = left.where(~F.col("factor").isin(too_large))
        factors = factors.union(tables.stash(_join_factors(left, right, sizes, layout)))

    is_given_up = F.bool_or(~F.col("fits") | F.col("factor").isin(too_large))
    queries = plans.groupBy("id").agg(
        F.max_by("factor", "bits").alias("factor"), F.when(is_given_up, past_the_limit(work_limit)).alias("reason")
    )
    residues = queries.join(factors, "factor", "left").select("id", "reason", *layout.names("primes")).fillna(0)
    return residues.mapInArrow(partial(_label_batches, layout.names("primes")), COUNTS)


def count_by_joins(tables: Tables, locate: Locate, queries: DataFrame, work_limit: int) -> DataFrame:
    """Return COUNTS for the queries. `work_limit` caps the rows of each join that can be larger than both its sides."""
    plans = tables.stash(queries.select("id", "patterns").mapInArrow(partial(_plan_batches, locate), _PLAN))
    size = min(_QUERIES_A_CORE * queries.sparkSession.sparkContext.defaultParallelism, _MAX_QUERIES)
    batches = math.ceil(plans.where("bits > 0").count() / size)
    labels = []
    for batch in range(batches):
        with tables.stashing() as for_the_batch:
            own = plans.where(F.pmod(F.xxhash64("id"), batches) == batch)
            labels.append(tables.stash(_count_batch(for_the_batch, own, work_limit)))
    return reduce(lambda earlier, later: earlier.union(later), labels)
