"""Labelled workloads and an estimator's answers to them, without the queries that cannot be scored."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from gnce.errors import GnceError, QueryError
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.evaluation.metrics import score
from gnce.numeric import Array
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.query import Query
from gnce.storage.locations import Location
from gnce.workload.files import Entry, read_workload

_log = logging.getLogger(__name__)

AnyQuery = Query | WholeQuery
QueryKind = TypeVar("QueryKind", bound=AnyQuery)


def estimate_each(
    estimator: Estimator, queries: Sequence[Query | WholeQuery | QueryError], open_world: bool, rows: bool
) -> list[Estimate | QueryError]:
    """Return each query's estimate or the error that refuses it, so that one refusal does not spoil the rest.

    The queries were parsed with the same `rows`. Basic graph patterns are never refused, and are spread over all cores.
    """
    basic = [query for query in queries if isinstance(query, Query)]
    of_basic = iter(estimator.estimate_many(basic, open_world=open_world))
    return [
        next(of_basic) if isinstance(query, Query) else estimate_or_refusal(estimator, query, open_world, rows)
        for query in queries
    ]


def estimate_or_refusal(estimator: Estimator, query: Any, open_world: bool, rows: bool) -> Estimate | QueryError:
    """Return a query's estimate, or the error that refuses it. The query may be an error from parsing."""
    if isinstance(query, QueryError):
        return query
    try:
        return estimator.estimate(query, open_world=open_world, rows=rows)
    except QueryError as error:
        return error


class LabelledWorkload(NamedTuple, Generic[QueryKind]):
    queries: list[QueryKind]
    counts: Array
    shapes: list[str | None]


def answered(
    estimator: Estimator, entries: list[Entry], where: Location, open_world: bool, rows: bool
) -> tuple[LabelledWorkload[AnyQuery], list[Estimate]]:
    """Return the labelled queries that the model takes, and its answers. One that it refuses is left out like a bad
    line.
    """
    answers = iter(estimate_each(estimator, [e.query for e in entries if e.count is not None], open_world, rows))
    outcomes = [None if entry.count is None else next(answers) for entry in entries]
    entries = [
        replace(entry, query=outcome) if isinstance(outcome, QueryError) else entry
        for entry, outcome in zip(entries, outcomes, strict=True)
    ]
    return _labelled(entries, where), [outcome for outcome in outcomes if isinstance(outcome, Estimate)]


def score_answers(counts: Array, answers: Sequence[Estimate]) -> dict[str, Any]:
    """Return the answers' `score`, and how many counts lie outside their bounds. No true count does."""
    values, lows, highs, is_exact, least, most = (
        np.array([getattr(answer, name) for answer in answers])
        for name in ("value", "low", "high", "exact", "lower_bound", "upper_bound")
    )
    outside = int(np.count_nonzero((counts < least) | (counts > most)))
    return score(counts, values, lows, highs, is_exact) | {"outside_bounds": outside}


def _labelled(entries: list[Entry], where: Location) -> LabelledWorkload[AnyQuery]:
    """Return the entries that have a query and a count. Each line that is left out is named in a warning."""
    readable = [entry for entry in entries if not isinstance(entry.query, QueryError)]
    if readable and all(entry.count is None for entry in readable):
        raise GnceError(
            f'{where}, line {readable[0].line}, has no "y". To be scored, each query needs its true count, '
            "which `gnce count` gives."
        )
    kept = []
    for entry in entries:
        if not isinstance(entry.query, QueryError) and entry.count is not None:
            kept.append((entry.query, float(min(entry.count, 10**300)), entry.shape))
        else:
            fault = entry.query if isinstance(entry.query, QueryError) else 'There is no true count, "y".'
            _log.warning("%s, line %s: %s", where, entry.line, fault)
    if not kept:
        raise GnceError(f"No query in {where} could be scored. Mend the lines above.")
    queries, counts, shapes = zip(*kept, strict=True)
    return LabelledWorkload(list(queries), np.array(counts), list(shapes))


def read_each(locations: list[str], prefixes: Mapping[str, str], rows: bool) -> dict[str, LabelledWorkload[AnyQuery]]:
    """Read labelled workloads, keyed by their files' names or, where two share a name, by their paths."""
    if not locations:
        raise GnceError('No workload was given. Name a file of queries with their true counts, "y".')
    locations = list(dict.fromkeys(locations))
    names = [PurePath(location).name.partition(".")[0] for location in locations]
    names = names if len(set(names)) == len(names) and all(names) else locations
    return {
        name: _labelled(read_workload(location, prefixes, rows), location)
        for name, location in zip(names, locations, strict=True)
    }
