"""A summary of colours, built with no function directory."""

import collections
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np

from gnce.index.statistics import ALL, row_of_term
from gnce.pipeline.summarizing.byte_budget import ByteBudget, summary_files
from gnce.pipeline.summarizing.passes import Passes
from gnce.summary.graph import open_summary
from gnce.summary.links import Counts


class LocalPasses(Passes):
    def __init__(self, graph, ranges=2):
        self.graph, borders = graph, sorted({graph.term_count * n // ranges for n in range(ranges + 1)})
        self._ranges = list(pairwise(borders))

    def _run(self, function, colours):
        return [function(self.graph, colours, term_ids) for term_ids in self._ranges]


def files_of(plain, limit, ranges=2):
    return summary_files(LocalPasses(plain.opened, ranges), ByteBudget(limit, 0, 1))


def summarized(plain, limit=1 << 20):
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files_of(plain, limit).items():
            Path(folder, name).write_bytes(content)
        return open_summary(Path(folder))


def plain_counts(plain, colours):
    rows = row_of_term(plain.statistics, ALL)
    links = sorted(collections.Counter((rows[p] << 32 | colours[s], colours[o]) for s, p, o in plain.edges).items())
    holders = [
        count
        for side in (0, 2)
        for _, count in sorted(
            collections.Counter((p, colours[n]) for p, n in {(e[1], e[side]) for e in plain.edges}).items()
        )
    ]
    columns = [key for (key, _), _ in links], [target for (_, target), _ in links], [count for _, count in links]
    return Counts(np.bincount(colours), *(np.array(column, np.int64) for column in (*columns, holders)))
