"""What every answer promises, on random queries: an exact one is right, and the count is within the bounds."""

import collections
import itertools
import math
import os

import pytest

import gnce
from tests.helpers import oxigraph_store
from tests.plain_graph import plain_graph
from tests.random_queries import NODES, CornerDrawer, timed_graph
from tests.summaries import summarized

QUERIES_A_GRAPH = 100
GRAPHS = int(os.environ.get("GNCE_RANDOM_QUERIES", 500)) // QUERIES_A_GRAPH
MOST_CHOICES = 2000


def estimators_over(triples, workdir):
    """A release's networks over another graph. `probe` has the default budget, and the smallest of either kind."""
    plain, probe = plain_graph(triples), workdir / "models/000004"
    estimators = [gnce.load(probe), gnce.load(probe, probe_budget=1), gnce.load(probe, work_budget=1)]
    estimators.append(gnce.load(workdir / "models/000003"))
    for estimator in estimators:
        estimator.model.graph = plain.opened if estimator.preset == "probe" else summarized(plain)
    return estimators


def rows_of(store, text):
    return sum(1 for _ in store.query(text))


def allowed_counts(store, text, drawer):
    """With each set of rows that the unordered subquery may return in its place. None if those are too many."""
    unordered = drawer.unordered
    if not unordered or unordered.text not in text:
        return {rows_of(store, drawer.for_pyoxigraph(text))}
    solutions = store.query(drawer.for_pyoxigraph(unordered.unsliced))
    names = " ".join(map(str, solutions.variables))
    rows = collections.Counter(" ".join(str(term or "UNDEF") for term in row) for row in solutions)
    size = min(max(rows.total() - unordered.offset, 0), unordered.limit)
    if len(rows) ** size > 2 * MOST_CHOICES:
        return None
    choices = itertools.combinations_with_replacement(rows, size)
    tables = (" ".join(f"({row})" for row in own) for own in choices if collections.Counter(own) <= rows)
    texts = (text.replace(unordered.text, f"VALUES ({names}) {{ {table} }}") for table in tables)
    return {rows_of(store, drawer.for_pyoxigraph(own)) for own in texts}


def path_counts(triples, steps):
    """By a plain loop: how many ways lead from the first node to each term."""
    ways = collections.Counter(NODES[:1])
    for predicate, direction, modifier in steps:
        edges = [(o, s) if direction else (s, o) for s, p, o in triples if p == predicate]
        before, ways = ways, collections.Counter()
        for start, times in before.items():
            reached = {end for source, end in edges if source == start}
            while modifier in ("*", "+") and (more := {end for source, end in edges if source in reached} - reached):
                reached |= more
            ways.update(dict.fromkeys(reached | {start} if modifier in ("*", "?") else reached, times))
    return ways


def long_path_query(triples, drawer):
    steps, other = drawer.long_path()
    chain = "/".join(f"{direction}{predicate}{modifier}" for predicate, direction, modifier in steps)
    count = path_counts(triples, steps).total() + path_counts(triples, [(other, "", "")]).total()
    return f"SELECT * {{ {NODES[0]} ({chain})|{other} ?end }}", {count}


def assert_promises(estimate, count, allowed, text):
    assert 0 <= estimate.lower_bound <= estimate.low <= estimate.value <= estimate.high <= estimate.upper_bound, text
    assert math.isfinite(estimate.value) and estimate.lower_bound <= count <= estimate.upper_bound, text
    assert estimate.lower_bound == estimate.value == count if estimate.exact else estimate.value >= 1, text
    assert estimate.exact or estimate.upper_bound >= max(allowed), text


@pytest.mark.parametrize("seed", range(GRAPHS))
def test_counts_are_allowed_by_the_standard_and_estimates_keep_their_promises(seed, released_format2, caplog):
    triples = timed_graph(seed, 30 if seed % 2 else 70)
    store, estimators, judged = oxigraph_store(triples), estimators_over(triples, released_format2), 0
    for number in range(seed * QUERIES_A_GRAPH, (seed + 1) * QUERIES_A_GRAPH):
        drawer = CornerDrawer(number)
        if number % 20:
            text = drawer.select(1 + number % (3 if seed % 2 else 2))
            allowed = allowed_counts(store, text, drawer)
        else:
            text, allowed = long_path_query(triples, drawer)
        count = estimators[0].count(text, rows=True)
        assert allowed is None or count in allowed, text
        judged += allowed is not None
        for estimator in estimators:
            assert_promises(estimator.estimate(text, rows=True), count, allowed or {count}, text)
            assert not caplog.records, text  # The last guard never has to act.
    assert judged > 0.9 * QUERIES_A_GRAPH
