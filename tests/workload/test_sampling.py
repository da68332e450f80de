import collections

import numpy as np
import pytest

from gnce.bgp.counting.exact import Counter
from gnce.config.limits import FEWEST_PATTERNS, SHAPES
from gnce.training.walks import random_walks
from tests.helpers import drawn_queries, spelled
from tests.plain_graph import plain_graph


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_what_its_name_says(graph, shape):
    queries, counter = drawn_queries(graph, range(300), [shape]), Counter(graph.index, graph.statistics)
    assert {len(query) for query in queries} == set(range(FEWEST_PATTERNS[shape], 9))
    for query in queries:
        assert (counter.count(query) == 0) == (shape == "near_miss")
        assert (query[:, 1] < 0).any() == (shape == "open")
        ends = query[:, [0, 2]]
        nodes = len(set(ends[ends < 0])) + (ends >= 0).sum()
        if shape != "near_miss":
            assert (nodes <= len(query)) == (shape == "cycle")
        if shape == "star":
            assert len(set(query[:, 0])) == 1
        if shape == "path":
            assert all(max(collections.Counter(side[side < 0]).values(), default=1) == 1 for side in ends.T)


def test_constants_are_iris_and_literals_and_never_blank_nodes():
    objects = ["_:b{}", '"text {}"', "<urn:o{}>"]
    graph = plain_graph([(f"_:b{n}", f"<urn:p{k}>", o.format(n + 1)) for n in range(40) for k, o in enumerate(objects)])
    ends = {p[end][0] for query in drawn_queries(graph, range(500)) for p in spelled(graph, query) for end in (0, 2)}
    assert ends == {"?", "<", '"'}


def test_a_draw_does_not_depend_on_the_draws_beside_it(graph):
    together = drawn_queries(graph, range(60))
    apart = [query for draw in range(60) for query in drawn_queries(graph, [draw])]
    assert [query.tolist() for query in together] == [query.tolist() for query in apart]


def test_walks_follow_triples_through_their_term(graph):
    terms, edges = np.arange(len(graph.terms), dtype=np.int32), set(graph.edges)
    tokens, offsets = random_walks(graph.index, terms, 5, 4, 0)
    walks = [walk.tolist() for walk in np.split(tokens, offsets[1:-1])]
    assert {len(walk) for walk in walks} == {3, 5, 7, 9}
    for number, walk in enumerate(walks):
        assert number // 5 in walk
        assert all(tuple(walk[step : step + 3]) in edges for step in range(0, len(walk) - 2, 2))
    assert random_walks(graph.index, terms[7:8], 5, 4, 0)[0].tolist() == tokens[offsets[35] : offsets[40]].tolist()


def test_hard_queries_are_large_or_dense_or_repeat_a_predicate_and_have_solutions(graph):
    queries, counter = drawn_queries(graph, range(200), hard_share=1.0), Counter(graph.index, graph.statistics, 10**6)
    assert all(counter.count(query) != 0 for query in queries)
    assert sum(len(query) > 16 for query in queries) > 30
    assert sum(len(query) - len(set(query[query < 0])) - (query[:, [0, 2]] >= 0).sum() >= 2 for query in queries) > 10
    assert sum(len(query) >= 2 * len(set(query[:, 1])) for query in queries) > 100
