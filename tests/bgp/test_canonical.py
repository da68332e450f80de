import itertools
import random

import pytest
from hypothesis import given, settings

from gnce.bgp.canonical import canonical_form
from tests.helpers import disguised, rings_on_one_predicate, small_queries, spelled
from tests.plain_graph import plain_graph

GRAPH = plain_graph([(f"<urn:n{n}>", f"<urn:p{n % 3}>", f"<urn:n{n}>") for n in range(5)])


def form(patterns):
    return spelled(GRAPH, canonical_form(GRAPH.encode(patterns)))


def least_renaming(patterns):
    names = sorted({atom for pattern in patterns for atom in pattern if atom[0] == "?"})
    renamings = ({name: f"?{n}" for n, name in enumerate(order)} for order in itertools.permutations(names))
    return min(sorted({tuple(new.get(atom, atom) for atom in pattern) for pattern in patterns}) for new in renamings)


@settings(max_examples=600)
@given(small_queries)
def test_the_form_is_isomorphic_to_the_query_and_shared_by_its_twins(patterns):
    assert least_renaming(form(patterns)) == least_renaming(patterns)
    assert form(disguised(patterns, random.Random(0))) == form(patterns)


def rings_on_a_hub(*sizes):
    patterns = []
    for cycle, size in enumerate(sizes):
        for node in range(size):
            patterns += [(f"?r{cycle}_{node}", "<urn:p0>", f"?r{cycle}_{(node + 1) % size}")]
            patterns += [("?hub", "<urn:p1>", f"?r{cycle}_{node}")]
    return patterns


def test_queries_that_colours_cannot_tell_apart_get_different_forms():
    assert form(rings_on_a_hub(3, 3)) != form(rings_on_a_hub(6))


@pytest.mark.parametrize(
    "patterns",
    [
        rings_on_a_hub(3, 3, 3, 3, 4, 4, 4, 4),
        [("?hub", "<urn:p0>", f"?leaf{n}") for n in range(64)],
        [(f"?a{a}", "<urn:p0>", f"?b{b}") for a in range(8) for b in range(8)],
        [(f"?a{n}", "<urn:p0>", f"?a{(n + 1) % 64}") for n in range(64)],
    ],
)
def test_large_symmetric_queries_have_one_form(patterns):
    assert all(form(disguised(patterns, random.Random(seed))) == form(patterns) for seed in range(3))


def test_the_search_ends_on_cycles_of_many_lengths_that_look_alike():
    patterns = rings_on_one_predicate()
    found = form(patterns)
    [predicate] = {predicate for _, predicate, _ in found}
    following = {subject: target for subject, _, target in found}

    def cycle_length(start):
        length, node = 1, following[start]
        while node != start:
            length, node = length + 1, following[node]
        return length

    assert predicate not in following
    assert sorted(map(cycle_length, following)) == [size for size in range(2, 10) for _ in range(size)]
