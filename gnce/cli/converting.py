"""`gnce convert`: a workload, or the work directory's labelled queries, in another tool's format."""

import shutil
import sys
import tempfile
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gnce.cli.asking import prefixes_of
from gnce.errors import GnceError, QueryError, require_extras
from gnce.graph.arrays import map_arrays
from gnce.graph.dictionary import UNKNOWN, Dictionary, atom_texts, encode_atoms, pack_atoms
from gnce.graph.index import LOW_BITS, SPO, Index
from gnce.graph.statistics import ANY_PREDICATE, PREDICATE_ROW, Statistics
from gnce.rdf import gcare
from gnce.sparql.query import Query
from gnce.sparql.workload_writing import WRITERS, CountedQuery
from gnce.sparql.workloads import parse_record, read_records
from gnce.storage.workdir import Workdir

_SUBJECTS_AT_ONCE = 1 << 14


def _given_queries(arguments: Namespace, left_out: Counter[str]) -> Iterator[CountedQuery]:
    prefixes = prefixes_of(arguments)
    for entry in (parse_record(record, prefixes) for record in read_records(arguments.queries, arguments.counts)):
        if isinstance(entry.query, QueryError):
            left_out[str(entry.query)] += 1
        else:
            yield CountedQuery(entry.query, entry.count)


def _own_queries(workdir: str) -> Iterator[CountedQuery]:
    require_extras("spark")
    from gnce.lifecycle.updating import open_amended

    with open_amended(workdir, {}, None, "convert") as context:
        records, tables = context.workdir.state["stages"], context.tables
        if "label" not in records or records["label"]["facts"].get("graph") != records["ingest"]["signature"]:
            raise GnceError(f"{workdir} has no labels for the graph as it is. Run `gnce run` or `gnce retrain` first.")
        dictionary = map_arrays(Dictionary, context.workdir.index())
        for batch in tables.stream(tables.read("queries").join(tables.read("labels"), "id").orderBy("id")):
            for row in batch.to_pylist():
                yield CountedQuery(
                    Query(atom_texts(dictionary, np.array(row["patterns"]))), row["count"] and int(row["count"])
                )


def _write_gcare(queries: Iterable[CountedQuery], target: Path, folder: Path, left_out: Counter[str]) -> None:
    """The graph too, since a query's numbers mean nothing without it. Classes are vertices, and not labels."""
    index, dictionary = map_arrays(Index, folder), map_arrays(Dictionary, folder)
    labels = map_arrays(Statistics, folder).terms[:, PREDICATE_ROW] - (ANY_PREDICATE + 1)
    for name in ("queries", "counts"):
        (target / name).mkdir(parents=True)
    with (target / "graph.txt").open("w") as file:
        file.write("t # 1\n")
        file.writelines(f"v {term} 0\n" for term in range(len(labels)))
        for first in range(0, len(labels), _SUBJECTS_AT_ONCE):
            offsets = index.offsets[SPO, first : first + _SUBJECTS_AT_ONCE + 1]
            rows, subjects = (
                index.rows[offsets[0] : offsets[-1]],
                np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)),
            )
            np.savetxt(file, np.column_stack([first + subjects, rows & LOW_BITS, labels[rows >> 32]]), "e %d %d %d")
    for number, (query, count) in enumerate(queries, 1):
        patterns = encode_atoms(dictionary, pack_atoms(query.atoms))
        if not len(patterns) or (patterns[:, 1] < 0).any():
            left_out["G-CARE's format has no variable predicates."] += 1
        elif UNKNOWN in patterns or (labels[patterns[:, 1]] < 0).any():
            left_out["A term that the graph lacks has no number."] += 1
        else:
            (target / f"queries/{number}.txt").write_text(gcare.query_text([(s, labels[p], o) for s, p, o in patterns]))
            if count is not None:
                (target / f"counts/{number}.txt").write_text(f"{count}\n")


def convert(arguments: Namespace) -> None:
    target, left_out = Path(arguments.output), Counter[str]()
    if arguments.workdir is None and (arguments.queries is None or arguments.to == "gcare"):
        raise GnceError("--workdir is needed for its labelled queries, or for G-CARE's numbers. Give it, or --queries.")
    if target.exists() or not target.absolute().parent.is_dir():
        raise GnceError(f"{target} exists already, or its folder does not. Give a new name in a folder that does.")
    queries = _given_queries(arguments, left_out) if arguments.queries else _own_queries(arguments.workdir)
    with tempfile.TemporaryDirectory(dir=target.absolute().parent) as folder:  # So that a failure leaves no half.
        partial = Path(folder, "output")
        if arguments.to == "gcare":
            _write_gcare(queries, partial, Workdir.open(arguments.workdir).full_index(), left_out)
        else:
            WRITERS[arguments.to](queries, partial)
        shutil.move(partial, target)
    for reason, times in left_out.most_common(10):
        print(f"gnce: left out {times:,}: {reason}", file=sys.stderr)
    print(f"Wrote {target}" + (f", without {left_out.total():,} queries" if left_out else ""))
