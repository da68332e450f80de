import collections
import importlib

import numpy as np
import pytest

import gnce
from gnce.bgp.canonical import canonical_form
from gnce.bgp.counting.exact import Counter
from gnce.bgp.structure import patterns_by_variable
from gnce.config.limits import SHAPES
from gnce.config.settings import LabelSettings, SampleSettings, WalkSettings
from gnce.pipeline.backends.choice import Room, choose_backend, executor_room
from gnce.pipeline.backends.join import JoinBackend
from gnce.storage.workdir import Workdir
from tests.helpers import PREFIX, drawn_queries

ODD_QUERIES = [
    "?a ?p ?a",
    "?a ?p ?b . ?b ?p ?c",
    "?a :cites ?b . ?c :author ?d",
    "?a :cites ?b . ?b :author ?a",
    " . ".join(f"?s{number} a ?class" for number in range(8)),
]


@pytest.fixture(scope="module")
def backend(tables, first_run):
    folder = Workdir.open(first_run.workdir).index()
    with tables.stashing() as stashing:
        yield JoinBackend(stashing, folder, folder)


def test_counts_equal_the_index_backends(backend, spark, graph, monkeypatch):
    monkeypatch.setattr("gnce.pipeline.backends.join.counting.HUB_ROWS", 30)
    queries = drawn_queries(graph, range(300), sizes=(1, 4))
    queries += [graph.encode(f"{PREFIX} SELECT * {{ {where} }}") for where in ODD_QUERIES]
    rows = spark.createDataFrame(
        [(n, q.ravel().tolist()) for n, q in enumerate(queries)], "id long, patterns array<int>"
    )
    labels, counter = (
        backend.count(rows, LabelSettings(work_limit=3000)).orderBy("id").collect(),
        Counter(graph.index, graph.statistics),
    )
    for query, label in zip(queries, labels, strict=True):
        if label.reason is None:
            assert int(label["count"]) == counter.count(query)
        else:
            assert (label["count"], label.reason) == (None, "more work than label.work_limit, 3000")
    assert 0 < sum(label.reason is not None for label in labels) < 30
    assert int(labels[-1]["count"]) > 2**64


def test_drawn_queries_have_their_shapes_and_solutions(backend, spark, graph):
    counter, by_shape = Counter(graph.index, graph.statistics), collections.defaultdict(list)
    for row in backend.draw(spark.range(1500), SampleSettings(max_patterns=4), 0).collect():
        query = np.array(row.patterns, np.int32).reshape(-1, 3)
        assert (canonical_form(query) == query).all()
        assert counter.count(query) > 0 or row.shape == "near_miss"
        by_shape[row.shape].append(query)
    assert all(len(by_shape[shape]) > 10 for shape in SHAPES)
    assert all(len(set(query[:, 0])) == 1 for query in by_shape["star"])
    assert all((query[:, 1] < 0).any() for query in by_shape["open"])
    assert all(len(patterns_by_variable(query)) <= len(query) for query in by_shape["cycle"])
    assert any(counter.count(query) == 0 for query in by_shape["near_miss"])


def test_walks_follow_triples_through_their_term(backend, tables, graph):
    walks, edges = backend.walk(tables.read("terms"), WalkSettings(per_term=2, depth=3), 0).collect(), set(graph.edges)
    assert len(walks) == 2 * len(graph.terms)
    for walk in walks:
        assert walk.term in walk.tokens
        assert len(walk.tokens) in (3, 5, 7)
        assert {tuple(walk.tokens[at : at + 3]) for at in range(0, len(walk.tokens) - 1, 2)} <= edges


def test_the_backend_is_chosen_by_what_the_executors_hold(spark):
    has = executor_room(spark.sparkContext)
    needs = Room(1000, 1000), Room(has.memory / 2, has.disk / 2), Room(has.memory, 1000), Room(has.memory / 2, has.disk)
    assert [choose_backend(needed, lambda: has, True)[0] for needed in needs] == ["index", "index", "join", "join"]


def test_the_probe_preset_is_refused_before_any_work(graph_file, tmp_path):
    with pytest.raises(gnce.GnceError, match=r"probe needs the index.*--preset summary"):
        gnce.run(graph_file, tmp_path / "work", settings={"engine": "join"})
    assert not (tmp_path / "work").exists()


def test_the_benchmark_of_the_back_ends_can_be_imported():
    assert importlib.import_module("benchmarks.backends").main
