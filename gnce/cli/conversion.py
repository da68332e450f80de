"""`gnce convert`: write a workload, or the work directory's labelled queries, in another tool's format."""

import logging
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from gnce.errors import GnceError, QueryError, require_extras
from gnce.execute.graph import Graph
from gnce.index.dictionary import UNKNOWN
from gnce.index.statistics import ALL, ANY_PREDICATE, row_of_term
from gnce.numeric import Array
from gnce.rdf import gcare
from gnce.sparql.query import Query
from gnce.storage.locations import Location
from gnce.storage.workdir import Workdir
from gnce.workload.files import parse_record, read_records
from gnce.workload.writing import WRITERS, CountedQuery

logger = logging.getLogger(__name__)

_SUBJECTS_AT_ONCE = 1 << 14
"""The subjects whose triples are written in one go. More need fewer calls, and more memory."""
_REASONS_SHOWN = 10
"""The commonest reasons for leaving a query out that are logged. More show rarer ones, in a longer log."""


class Conversion:
    """One conversion. Queries stream through it one at a time, and it counts those that it leaves out, by reason."""

    def __init__(self, to: str, output: Location, workdir: Location | None) -> None:
        self._format, self._target, self._workdir = to, Path(output), workdir
        self._left_out, self._written = Counter[str](), 0

    def given_queries(
        self, workload: Location, counts: Location | None, prefixes: Mapping[str, str], rows: bool
    ) -> Iterator[CountedQuery]:
        """Yield the queries of a workload that can be parsed."""
        for record in read_records(workload, counts):
            entry = parse_record(record, prefixes, rows)
            if isinstance(entry.query, QueryError):
                self._left_out[str(entry.query)] += 1
            else:
                yield CountedQuery(entry.query, entry.count)

    def own_queries(self) -> Iterator[CountedQuery]:
        """Yield the work directory's training queries, with their exact counts where they have one."""
        workdir = self._required_workdir()
        require_extras("spark")
        from gnce.lifecycle.runs import open_amended

        with open_amended(workdir, {}, None) as run:
            if not run.workdir.state.are_labels_current:
                raise GnceError(
                    f"{workdir} has no labels for the graph as it is. Run `gnce run` or `gnce retrain` first."
                )
            graph, tables = Graph.open(run.workdir.index(), arrays=()), run.resources.tables
            for batch in tables.stream(tables.read("queries").join(tables.read("labels"), "id").orderBy("id")):
                for row in batch.to_pylist():
                    count = None if row["count"] is None else int(row["count"])
                    yield CountedQuery(graph.decode(row["patterns"]), count)

    def write(self, queries: Iterable[CountedQuery]) -> None:
        """Write the queries to the target, which appears only once it is complete."""
        target, parent = self._target, self._target.absolute().parent
        if target.exists() or not parent.is_dir():
            raise GnceError(f"{target} exists already, or its folder does not. Give a new name in a folder that does.")
        with tempfile.TemporaryDirectory(dir=parent) as folder:  # So that a failure leaves no half.
            partial = Path(folder, "output")
            if self._format == "gcare":
                self._write_gcare(self._counted(queries), partial)
            else:
                WRITERS[self._format](self._counted(queries), partial)
            if self._written < 1:
                reasons = "".join(f" {times:,}: {reason}" for reason, times in self._left_out.most_common(3))
                raise GnceError(f"Nothing was written, since every query was left out.{reasons}")
            shutil.move(partial, target)
        for reason, times in self._left_out.most_common(_REASONS_SHOWN):
            logger.warning("left out %s: %s", f"{times:,}", reason)
        print(f"Wrote {target}" + (f", without {self._left_out.total():,} queries" if self._left_out else ""))

    def _counted(self, queries: Iterable[CountedQuery]) -> Iterator[CountedQuery]:
        """Pass the queries on, and count those that the writer does not leave out."""
        for query in queries:
            before = self._left_out.total()
            yield query
            self._written += self._left_out.total() == before

    def _required_workdir(self) -> Location:
        if self._workdir is None:
            raise GnceError(
                "--workdir is needed for its labelled queries, or for G-CARE's numbers. Give it, or --queries."
            )
        return self._workdir

    def _write_gcare(self, queries: Iterable[CountedQuery], target: Path) -> None:
        """Write the queries and also the graph, without which their numbers mean nothing. Classes become vertices."""
        graph = Graph.open(Workdir.open(self._required_workdir()).full_index())
        labels = row_of_term(graph.statistics, ALL) - (ANY_PREDICATE + 1)  # Negative if not a predicate.
        for name in ("queries", "counts"):
            (target / name).mkdir(parents=True)
        _write_gcare_graph(graph, labels, target / "graph.txt")
        for number, (query, count) in enumerate(queries, 1):
            if not isinstance(query, Query):
                self._left_out["G-CARE's format holds one basic graph pattern."] += 1
                continue
            patterns = graph.encode(query)
            if not len(patterns) or (patterns[:, 1] < 0).any():
                self._left_out["G-CARE's format has no variable predicates."] += 1
            elif UNKNOWN in patterns or (labels[patterns[:, 1]] < 0).any():
                self._left_out["A term that the graph lacks has no number."] += 1
            else:
                edges = [(s, labels[p], o) for s, p, o in patterns]
                (target / f"queries/{number}.txt").write_text(gcare.query_text(edges))
                if count is not None:
                    (target / f"counts/{number}.txt").write_text(f"{count}\n")


def _write_gcare_graph(graph: Graph, labels: Array, target: Path) -> None:
    with target.open("w") as file:
        file.write("t # 1\n")
        file.writelines(f"v {term} 0\n" for term in range(graph.term_count))
        for first in range(0, graph.term_count, _SUBJECTS_AT_ONCE):  # The graph may be larger than memory.
            subjects, predicates, objects = graph.triples(first, first + _SUBJECTS_AT_ONCE)
            np.savetxt(file, np.column_stack([subjects, objects, labels[predicates]]), "e %d %d %d")
