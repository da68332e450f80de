"""The CPU time of filters, computed terms, aggregates and ORDER BY on whole columns, beside the work that they charge.

A unit of work should take a nanosecond or two. The columns are the objects of two predicates, drawn at random.

python -m benchmarks.expressions WORKDIR '<predicate of strings>' '<predicate of numbers>'
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from gnce.execute.filters.aggregates import aggregate
from gnce.execute.filters.conditions import Computation, Condition
from gnce.execute.filters.join_keys import equality_keys
from gnce.execute.filters.ordering import order_rows
from gnce.execute.filters.terms import Terms
from gnce.execute.graph import Graph
from gnce.index.orders import OBJECT
from gnce.numeric import Array
from gnce.sparql.algebra import Aggregate, Expression
from gnce.sparql.parsing import parse_whole
from gnce.storage.workdir import Workdir

COLUMNS = {"?s": 0, "?t": 1, "?v": 2, "?w": 3}
FILTERS = (
    *("?s != ?t", "?s < ?t", "isIRI(?s)", "?s = 'a'", "STRLEN(?s) > 20", "CONTAINS(?s, 'era')", "STRSTARTS(?s, 'A')"),
    *("REGEX(?s, '[0-9]{4}')", "LCASE(?s) = LCASE(?t)", "?v > 100", "?v = ?w", "ABS(?v - ?w) < 0.2", "?v > 2 * ?w"),
)
VALUES = (
    *("STR(?s)", "LANG(?s)", "LCASE(STR(?s))", "SUBSTR(?s, 1, 3)", "STRAFTER(?s, ' ')", "CONCAT(?s, ' ', ?t)"),
    *("STRLEN(?s)", "STR(?v)", "?v + ?w", "?v / ?w", "MD5(?s)", "REPLACE(?s, '[^ ]', '')", "REPLACE(?s, 'a+', 'b')"),
)
LISTINGS = (
    *("?s = 'a'", "CONTAINS(LCASE(?s), 'shandong')", "STRSTARTS(?s, 'A')", "REGEX(?s, 'ab.*ra', 'i')"),
    *("!CONTAINS(?s, 'a')", "STRLEN(?s) > 20", "?v >= 1000 && ?v <= 1010", "?v > 100"),
)

Case = tuple[str, int, Callable[[Terms], object]]
"""A name, the number of rows or terms, and what to time."""


def expression_of(text: str) -> Expression:
    return parse_whole(f"SELECT * {{ FILTER({text}) }}").select.where.filters[0]


def cases(graph: Graph, strings: int, numbers: int, rows: int) -> Iterator[Case]:
    random, values = np.random.default_rng(0), graph.values
    s, t, v, w = (random.choice(values.distinct(own, OBJECT)[0], rows) for own in (strings, strings, numbers, numbers))
    table, groups, weights = np.column_stack([s, t, v, w]), random.integers(0, rows // 5, rows), np.ones(rows)

    def holds(text: str, terms: Terms) -> Array:
        return Condition(expression_of(text), COLUMNS, terms).holds(table)

    def ids(text: str, terms: Terms) -> Array:
        return Computation(expression_of(text), COLUMNS, terms).ids(table)

    def passing(expression: Expression, predicate: int, terms: Terms) -> object:
        return Condition(expression, COLUMNS, terms).passing(values, predicate, OBJECT)

    yield from ((f"FILTER {text}", rows, partial(holds, text)) for text in FILTERS)
    yield from ((f"BIND {text}", rows, partial(ids, text)) for text in VALUES)
    for text in LISTINGS:
        own = strings if "?s" in text else numbers
        yield f"listing {text}", values.distinct_count(own, OBJECT), partial(passing, expression_of(text), own)
    for name in "COUNT", "COUNT DISTINCT", "SUM", "AVG", "MAX", "GROUP_CONCAT":
        node = Aggregate(name.split()[0], "?v", "DISTINCT" in name)
        yield name, rows, partial(aggregate, node, v, weights, groups, rows // 5)
    for name, column in ("?s", s), ("?v", v):
        yield f"ORDER BY {name}", rows, partial(order_rows, [(column, False)])
        yield f"ORDER BY {name} LIMIT 10", rows, partial(order_rows, [(column, False)], first=10)
        yield f"keys of {name}", rows, partial(equality_keys, column)


def measure(graph: Graph, case: Case) -> list[str]:
    """The first run also builds the value index, and perhaps compiles."""
    name, rows, run = case
    times = []
    for _ in range(2):
        terms, started = Terms(graph.dictionary), time.thread_time_ns()
        run(terms)
        times.append(time.thread_time_ns() - started)
    first, again = times
    return [name, f"{first / 1e6:.1f}", f"{again / 1e6:.2f}", f"{again / rows:.1f}", f"{again / terms.meter.work:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("predicates", nargs=2)
    parser.add_argument("--rows", type=int, default=300_000)
    arguments = parser.parse_args()
    graph = Graph.open(Workdir.open(arguments.workdir).index())
    strings, numbers = map(graph.term_id, arguments.predicates)
    header = ["case", "first ms", "again ms", "ns a row", "ns a unit"]
    print_table(header, (measure(graph, case) for case in cases(graph, strings, numbers, arguments.rows)))


if __name__ == "__main__":
    main()
