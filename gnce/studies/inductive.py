"""The inductive study: how well a model estimates queries about entities that it has never seen.

Some entities are withheld, with their triples, from a new run of the whole pipeline. Their queries are scored on that
model, and again once `gnce update` has brought the triples back.
"""

from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.errors import GnceError
from gnce.estimator.estimator import Estimator
from gnce.evaluation.labelled import AnyQuery
from gnce.evaluation.metrics import by_magnitude, figure, q_errors, score
from gnce.lifecycle.building import run_stages
from gnce.lifecycle.updating import update
from gnce.numeric import Array
from gnce.pipeline.resources import Resources
from gnce.sparql.query import Query
from gnce.storage.facts import StatisticsFacts
from gnce.storage.manifest import Scores
from gnce.studies.study import Study, Table, with_basic_patterns

_FOLDER = "studies/inductive"
_TEST_SHARE = 0.2
"""The share of queries whose entities are withheld. More give more queries to test, and take more from the graph."""
_TOP_BUCKET = 7
"""Counts from this bucket on share one. A higher one shows more detail, with fewer queries in each bucket."""
_NOT_INHERITED = ("ingest.", "mlflow.", "sample.exclude")


def withhold(queries: list[Query], seed: int) -> tuple[set[str], list[int]]:
    """Return the entities of a random fifth of the queries that have any, and the queries that have no other entity."""
    entities = [{atom for s, _, o in query.patterns for atom in (s, o) if atom[0] != "?"} for query in queries]
    candidates = [number for number, own in enumerate(entities) if own]
    if not candidates:
        raise GnceError("No query has a constant as a subject or an object, so there is no entity to withhold.")
    drawn = np.random.default_rng(seed).permutation(candidates)[: max(int(_TEST_SHARE * len(candidates)), 1)]
    withheld = set[str]().union(*(entities[number] for number in drawn))
    return withheld, [number for number in candidates if entities[number] <= withheld]


def _write_graph(resources: Resources, triples: DataFrame) -> None:
    triples.write.format("delta").mode("overwrite").save(resources.store.uri(f"{_FOLDER}/graph"))


def _by_bucket(model: Estimator, queries: list[Query], counts: Array, open_world: bool) -> dict[str, float]:
    """Return the mean q-error in each bucket of true counts, and the mean of those means."""
    errors = q_errors([answer.value for answer in model.estimate_many(queries, open_world=open_world)], counts)
    means = {name: float(errors[rows].mean()) for name, rows in buckets_of(counts).items()}
    return means | {"mean of the buckets": float(np.mean(list(means.values())))}


def _by_shape(model: Estimator, queries: list[Query], counts: Array, shapes: Array) -> dict[str, Scores]:
    """Return the scores for each shape of query, with unknown terms taken for new entities."""
    answers = model.estimate_many(queries, open_world=True)
    columns = [counts, *(np.array([getattr(a, key) for a in answers]) for key in ("value", "low", "high", "exact"))]
    return {shape: score(*(own[shapes == shape] for own in columns)) for shape in dict.fromkeys(shapes.tolist())}


def buckets_of(counts: Array) -> dict[str, Array]:
    """Group counts by powers of 5, and return a mask for each bucket."""
    powers = np.minimum(by_magnitude(counts), _TOP_BUCKET)
    return {f"< 5^{power}" if power < _TOP_BUCKET else "more": powers == power for power in np.unique(powers)}


def run(given: Study[AnyQuery]) -> dict[str, Any]:
    study = with_basic_patterns(given)
    resources, pooled = study.run.resources, study.pooled()
    withheld, tested = withhold(pooled.queries, study.run.settings.seed)
    queries, counts = [pooled.queries[number] for number in tested], pooled.counts[tested]
    whole, gone = resources.tables.read("triples"), resources.tables.frame([[term] for term in withheld], "term string")
    kept = whole.join(F.broadcast(gone), (whole.subject == gone.term) | (whole.object == gone.term), "left_anti")
    resources.store.remove(_FOLDER)
    _write_graph(resources, kept)
    graph, work = (f"{resources.store}/{_FOLDER}/{name}" for name in ("graph", "work"))
    overrides = {key: value for key, value in study.run.overrides.items() if not key.startswith(_NOT_INHERITED)}
    triples = run_stages(graph, work, overrides, spark=resources.spark).state.stages["ingest"].rows
    before = Estimator(work)
    scores = {
        name: _by_bucket(before, queries, counts, name == "open world") for name in ("closed world", "open world")
    }
    shapes = np.array([shape or name for name, own in study.workloads.items() for shape in own.shapes])
    by_shape = _by_shape(before, queries, counts, shapes[tested])
    _write_graph(resources, whole)
    update(work, (), (), {}, resources.spark)
    return {
        "entities": len(withheld),
        "triples": resources.state.facts(StatisticsFacts).triples - triples,
        "queries": {name: int(rows.sum()) for name, rows in buckets_of(counts).items()},
        "shapes": by_shape,
        "q_errors": scores | {"after update": _by_bucket(Estimator(work), queries, counts, False)},
    }


def tables(result: dict[str, Any]) -> list[Table]:
    columns = result["q_errors"]
    rows = [
        [bucket, str(result["queries"].get(bucket, "")), *(figure(column[bucket]) for column in columns.values())]
        for bucket in columns["open world"]
    ]
    heading = "Mean q-errors, with {entities:,} entities and their {triples:,} triples withheld.".format(**result)
    shapes = [
        [shape, str(own["n"]), figure(own["geometric_mean"]), f"{own['coverage'] or 0:.1%}"]
        for shape, own in result["shapes"].items()
    ]
    by_shape = [["open world", "queries", "geometric mean", "in the interval"], *shapes]
    return [[[heading]], [["true count", "queries", *columns], *rows], by_shape]
