import collections

import numpy as np
from hypothesis import given, settings

from gnce.bgp.contraction import COLUMNS, PICKS, WIDTH, plan_each
from gnce.index.arrays import no_rows
from gnce.index.orders import Index
from tests.helpers import drawn_queries, oxigraph_count, oxigraph_store, small_graphs, small_queries
from tests.plain_graph import plain_graph


def plan_of(graph, patterns):
    plan, fits = plan_each(no_rows(Index), graph.statistics, graph.degrees, patterns, np.array([0, len(patterns)]))
    return [dict(zip(COLUMNS, row, strict=False), picks=row[PICKS:]) for row in plan.tolist()] if fits[0] else None


def follow(plan, edges):
    """What the join engine does, over dictionaries."""
    factors = {}
    for step in plan:
        atoms = step["subject"], step["predicate"], step["object"]
        if step["round"] == 0:
            rows = [(edge, 1) for edge in edges if edge == tuple(a if a >= 0 else edge[-1 - a] for a in atoms)]
        else:
            rows = [
                (left + right[WIDTH:], first * second)
                for left, first in factors[step["left"]].items()
                for right, second in factors[step["right"]].items()
                if left[:WIDTH] == right[:WIDTH]
            ]
        made = factors[step["factor"]] = collections.Counter()
        for values, weight in rows:
            made[tuple(values[pick] if pick >= 0 else 0 for pick in step["picks"])] += weight
    return sum(made.values())


@settings(max_examples=600)
@given(small_graphs, small_queries)
def test_following_a_plan_gives_oxigraphs_count(triples, patterns):
    graph, count = plain_graph(triples), oxigraph_count(oxigraph_store(triples), patterns)
    plan = plan_of(graph, graph.encode(patterns))
    assert follow(plan, graph.edges) == count
    assert count < 2 ** plan[-1]["bits"]


def test_queries_share_factors(graph):
    steps = [step["factor"] for query in drawn_queries(graph, range(500)) for step in plan_of(graph, query)]
    assert len(set(steps)) < 0.6 * len(steps)


def test_a_query_too_dense_for_the_columns_has_no_plan(graph):
    clique = [(f"?n{a}", f"?p{(a + b) % 11}", f"?n{b}") for a in range(11) for b in range(a)]
    assert plan_of(graph, graph.encode(clique)) is None
