"""Write labelled whole queries into a folder, a file for each family, for `benchmarks.whole_queries` to score.

python -m benchmarks.whole_workloads drawn WORKDIR OUTPUT [--queries 1000] [--timeout SECONDS]
python -m benchmarks.whole_workloads kept WORKDIR PATTERNS OUTPUT [--all]

`drawn` draws queries as training does, with a seed that no training has, and counts them exactly. `kept` takes a
workload of basic graph patterns on a graph with no blank nodes, and adds to each an operator that keeps every row.
"""

import argparse
import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from random import Random

import numpy as np

from benchmarks.whole_queries import exact_counter, open_index
from gnce.errors import QueryError
from gnce.sparql.query import Query
from gnce.workload.files import read_workload
from gnce.workload.whole.drawing import draw_whole_query, training_text
from gnce.workload.whole.survey import Survey

Labelled = tuple[str, str, int]
"""A query's family, text and count."""

_SEED = (1 << 31) + 1  # Past the seeds that a pipeline may have, and that of the shipped widths.
_MOST_LISTED = 2000
"""VALUES lists a variable's candidates if they are no more than this, and otherwise has UNDEF. More parse slower."""
_KEEPING_EVERY_ROW = {
    "filter_one": "FILTER(isIRI({a}))",
    "filter_two": "FILTER(STRLEN(STR({a})) + STRLEN(STR({b})) > 0)",
    "optional": "OPTIONAL {{ {a} {p} {hub} }}",
    "optional_two": "OPTIONAL {{ {b} {p} {a} }}",
    "minus": "MINUS {{ {a} {p} ?added FILTER(isLiteral({a})) }}",
    "not_exists": "FILTER NOT EXISTS {{ {a} {p} ?added FILTER(isLiteral({a})) }}",
    "exists": "FILTER EXISTS {{ {a} {p} ?added }}",
    "bind": "BIND(STR({a}) AS ?added)",
    "values": "VALUES {a} {{ {candidates} }}",
    "subquery": "{{ SELECT DISTINCT {a} {{ {a} {p} ?added }} }}",
}
"""The query has a pattern with the subject `a` and the predicate `p`, which has the object `hub`. `b` is a variable."""


def drawn(arguments: argparse.Namespace) -> Iterator[Labelled]:
    survey, count = Survey(open_index(arguments.workdir)), exact_counter(arguments.workdir, arguments.timeout)
    uncounted = Counter[str]()
    for query, shape, _ in filter(None, (draw_whole_query(survey, _SEED, n) for n in range(arguments.queries))):
        try:
            yield shape, (text := training_text(query)), count(text)
        except QueryError:
            uncounted[shape] += 1
    print(f"{uncounted.total()} of {arguments.queries} could not be counted, and are left out: {dict(uncounted)}")


def kept(arguments: argparse.Namespace) -> Iterator[Labelled]:
    survey, random, names = Survey(graph := open_index(arguments.workdir)), Random(_SEED), list(_KEEPING_EVERY_ROW)
    subjects, predicates, objects = graph.triples()
    for number, entry in enumerate(read_workload(arguments.patterns)):
        if not isinstance(entry.query, Query) or entry.count is None:
            raise SystemExit(f"Line {entry.line} is no basic graph pattern with its count.")
        patterns = entry.query.patterns
        a, p, target = random.choice([own for own in patterns if own[0][0] == "?" and own[1][0] != "?"])
        b = random.choice([atom for atom in entry.query.atoms if atom[0] == "?" and atom != a] or [a])
        is_match = (predicates == graph.term_id(p)) & (target[0] == "?" or objects == graph.term_id(target))
        matches = np.unique(subjects[is_match]).tolist()
        candidates = " ".join(map(graph.term_text, matches)) if len(matches) <= _MOST_LISTED else "UNDEF"
        hub = graph.term_text(survey.edge_with(random, graph.term_id(p)).object)
        body = " ".join(f"{' '.join(pattern)} ." for pattern in patterns)
        for name in names if arguments.all else [names[number % len(names)]]:
            added = _KEEPING_EVERY_ROW[name].format(a=a, b=b, p=p, hub=hub, candidates=candidates)
            yield name, f"SELECT * {{ {body} {added} }}", entry.count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for make, paths in ((drawn, ("workdir", "output")), (kept, ("workdir", "patterns", "output"))):
        command = commands.add_parser(make.__name__)
        command.set_defaults(make=make)
        for path in paths:
            command.add_argument(path, type=Path)
    commands.choices["drawn"].add_argument("--queries", type=int, default=1000)
    commands.choices["drawn"].add_argument("--timeout", type=float, default=10, help="for a count")
    commands.choices["kept"].add_argument("--all", action="store_true", help="each query with each operator, not one")
    arguments, lines = parser.parse_args(), defaultdict[str, list[str]](list)
    for family, text, count in arguments.make(arguments):
        lines[family].append(json.dumps({"query": text, "y": count}) + "\n")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for family, own in lines.items():
        (arguments.output / f"{family}.jsonl").write_text("".join(own))


if __name__ == "__main__":
    main()
