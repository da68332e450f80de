"""The part of a workload on which an estimator can be scored."""

import logging
from collections.abc import Mapping
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from gnce.errors import GnceError
from gnce.graph.compiling import Array
from gnce.sparql.query import Query
from gnce.sparql.workloads import Entry, read_workload
from gnce.storage.locations import Location

logger = logging.getLogger(__name__)


class LabelledWorkload(NamedTuple):
    queries: list[Query]
    counts: Array
    shapes: list[str | None]


def read_labelled(location: Location, prefixes: Mapping[str, str]) -> LabelledWorkload:
    return labelled(read_workload(location, prefixes), location)


def labelled(entries: list[Entry], where: Location) -> LabelledWorkload:
    """Each line that is left out is named in a warning."""
    readable = [entry for entry in entries if isinstance(entry.query, Query)]
    if readable and all(entry.count is None for entry in readable):
        raise GnceError(
            f'{where}, line {readable[0].line}, has no "y". To be scored, each query needs its true count, '
            "which `gnce count` gives."
        )
    kept = []
    for entry in entries:
        if isinstance(entry.query, Query) and entry.count is not None:
            kept.append((entry.query, float(min(entry.count, 10**300)), entry.shape))
        else:
            fault = 'There is no true count, "y".' if isinstance(entry.query, Query) else entry.query
            logger.warning("%s, line %s: %s", where, entry.line, fault)
    if not kept:
        raise GnceError(f"No query in {where} could be read. Mend the lines above.")
    queries, counts, shapes = zip(*kept, strict=True)
    return LabelledWorkload(list(queries), np.array(counts), list(shapes))


def read_each(locations: list[str], prefixes: Mapping[str, str]) -> dict[str, LabelledWorkload]:
    """By the files' names or, where two share a name, by their paths."""
    if not locations:
        raise GnceError('No workload was given. Name a file of queries with their true counts, "y".')
    locations = list(dict.fromkeys(locations))
    names = [PurePath(location).name.partition(".")[0] for location in locations]
    names = names if len(set(names)) == len(names) and all(names) else locations
    return {name: read_labelled(location, prefixes) for name, location in zip(names, locations, strict=True)}
