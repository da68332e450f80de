"""The part of `gnce finetune` that is about a log's whole queries."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import Settings
from gnce.errors import QueryError
from gnce.estimator.whole_network import WholeQueryModel
from gnce.numeric import Array
from gnce.pipeline.backends import as_labels
from gnce.pipeline.resources import Resources
from gnce.pipeline.splits import SPLITS, text_percentile
from gnce.pipeline.stages.featurize import in_range
from gnce.pipeline.summarizing.source import GraphOfModel
from gnce.pipeline.whole_queries import WHOLE_QUERIES, count_whole_queries, draw_whole_queries, sample_whole_queries
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.parsing import parse_any
from gnce.storage.locations import Location
from gnce.training.whole_examples import WholeExample, calibrated, read_whole_examples, unsettled
from gnce.workload.files import read_records
from gnce.workload.whole.drawing import training_text

_log = logging.getLogger(__name__)

LOG, HELD_BACK = "log", "held_back"
_MOST_REPEATS = 4


def repeats_of_log(taught: int, everything: int) -> int:
    """How often an epoch sees each logged example, so that the log is about half of it."""
    return min(max(everything // (2 * taught), 1), _MOST_REPEATS)


def read_whole_log(location: Location, prefixes: Mapping[str, str]) -> list[WholeQuery]:
    """The queries that are more than one basic graph pattern."""
    queries = []
    for record in read_records(location):
        if isinstance(record.source, str):
            with suppress(QueryError):  # `read_log` warns of it.
                queries.append(parse_any(record.source, prefixes, True))
    return [query for query in queries if isinstance(query, WholeQuery)]


def logged_whole_queries(queries: Sequence[WholeQuery], splits: Array, split_seed: int) -> list[list[Any]]:
    """Rows of WHOLE_QUERIES for the distinct ones. Of other forms than SELECT, the WHERE clause is counted."""
    texts = {training_text(query): query.form == "SELECT" for query in queries}
    return [
        [-1 - number, LOG, str(splits[text_percentile(text, split_seed)]), text, counts_rows]
        for number, (text, counts_rows) in enumerate(texts.items())
    ]


def _replayed(resources: Resources, settings: Settings, logged: DataFrame) -> DataFrame:
    """Sampled queries. A directory that has none gets some for this run."""
    if resources.state.has_table("whole_queries"):
        sampled = resources.tables.read("whole_queries")
    else:
        sampled = draw_whole_queries(resources, settings.sample, settings.seed, settings.query.prefixes)
    others = sampled.join(F.broadcast(logged.select("text")), "text", "left_anti")
    return resources.tables.stash(others.orderBy("id").limit(settings.finetune.replayed))


def whole_examples(resources: Resources, settings: Settings, rows: list[list[Any]]) -> list[WholeExample]:
    """The log, with sampled queries that keep the network from forgetting the rest, and that size its intervals."""
    tables, state = resources.tables, resources.state
    logged = tables.frame(rows, WHOLE_QUERIES)
    queries = logged.unionByName(_replayed(resources, settings, logged))
    if state.has_table("whole_labels") and state.are_labels_current:
        labels = count_whole_queries(resources, logged, settings.label).unionByName(
            as_labels(tables.read("whole_labels"))
        )
    else:
        labels = count_whole_queries(resources, queries, settings.label)
    labelled, graph = in_range(queries, labels, settings.featurize), GraphOfModel.from_settings(settings)
    sampled = sample_whole_queries(resources, labelled, graph, settings.probe.budget)
    examples = read_whole_examples(tables.stash_files(sampled), [*SPLITS, HELD_BACK])
    _log.info(
        f"{len({e.text for e in examples if e.shape == LOG}):,} of the log's {len(rows):,} whole queries are counted"
    )
    return examples


def tune_whole_network(live: WholeQueryModel, examples: Sequence[WholeExample], seed: int) -> WholeQueryModel | None:
    """None where the log has nothing to teach or to judge by, or the examples are too few for a network."""
    training = unsettled(examples, "train")
    taught = [example for example in training if example.shape == LOG]
    if not (taught and unsettled(examples, HELD_BACK)):
        return None
    from gnce.training.whole_network import fit_whole_network  # torch takes seconds to import.

    repeated = [*examples, *taught * (repeats_of_log(len(taught), len(training)) - 1)]
    weights = fit_whole_network(repeated, seed, live.weights)
    return calibrated(WholeQueryModel(weights), examples) if weights else None
