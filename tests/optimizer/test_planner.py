import itertools
import json
import random
import statistics
from types import SimpleNamespace

import pytest
from hypothesis import given, settings

import gnce
from benchmarks import nlde
from gnce.bgp.counting.exact import Counter
from gnce.cli import main
from gnce.index.dictionary import UNKNOWN
from gnce.optimizer.join_graph import JoinGraph, members
from gnce.optimizer.join_samples import SharedSamples
from gnce.sparql.parsing import parse_query
from tests.helpers import (
    PREFIX,
    drawn_queries,
    gnce_command,
    oxigraph_count,
    oxigraph_store,
    small_graphs,
    small_queries,
    spelled,
    write_workload,
)
from tests.plain_graph import plain_graph


class Oracle:
    def __init__(self, plain):
        self.plain, self.counter, self.asked = plain, Counter(plain.index, plain.statistics), 0

    def count(self, patterns):
        return self.counter.count(self.plain.encode(patterns))

    def estimate_many(self, queries):
        self.asked += len(queries)
        return [SimpleNamespace(value=self.count(query)) for query in queries]


def cost(oracle, patterns, order):
    return sum(oracle.count([patterns[place] for place in order[:step]]) for step in range(1, len(order) + 1))


def cross_products(patterns, order):
    variables = [{atom for atom in patterns[place] if atom[0] == "?"} for place in order]
    return sum(not own & set().union(*variables[:step]) for step, own in enumerate(variables) if step)


@settings(max_examples=120)
@given(small_graphs, small_queries)
def test_an_order_has_no_needless_cross_product_and_its_steps_are_the_estimates(triples, patterns):
    oracle = Oracle(plain_graph(triples))
    plan = gnce.plan(oracle, patterns)
    assert sorted(plan.order) == list(range(len(patterns)))
    fewest = min(cross_products(patterns, order) for order in itertools.permutations(range(len(patterns))))
    assert cross_products(patterns, plan.order) == fewest
    assert plan.cost == cost(oracle, patterns, plan.order)
    assert parse_query(plan.sparql).patterns == [patterns[place] for place in plan.order]


def test_true_counts_give_the_best_order_of_all(graph):
    oracle = Oracle(graph)
    for query in drawn_queries(graph, range(80), sizes=(3, 5)):
        patterns = spelled(graph, query)
        orders = [o for o in itertools.permutations(range(len(patterns))) if not cross_products(patterns, o)]
        if orders:
            assert gnce.plan(oracle, patterns).cost <= min(cost(oracle, patterns, order) for order in orders) / 0.98


def test_the_search_finds_an_order_that_no_greedy_step_leads_to():
    sizes = {"a": 1, "b": 50, "c": 50, "d": 9, "ab": 900, "bc": 2000, "cd": 10, "abc": 800, "bcd": 10, "abcd": 1}
    table = SimpleNamespace(
        estimate_many=lambda queries: [
            SimpleNamespace(value=sizes["".join(p[1][5] for p in query)]) for query in queries
        ]
    )
    path = [(f"?v{number}", f"<urn:{name}>", f"?v{number + 1}") for number, name in enumerate("abcd")]
    assert gnce.plan(table, path).order == (3, 2, 1, 0)


def test_a_large_query_gets_an_order_that_no_greedy_step_leads_to():
    """The smallest pattern is at one end, but only the parts that hold the other end are small."""
    path = [(f"?v{number}", f"<urn:{number}>", f"?v{number + 1}") for number in range(16)]

    def size(query):
        return 1 if query == path[:1] else 5 if path[-1] in query else 1000

    table = SimpleNamespace(estimate_many=lambda queries: [SimpleNamespace(value=size(query)) for query in queries])
    assert gnce.plan(table, path).order == tuple(reversed(range(16)))


def test_a_cautious_plan_goes_by_the_upper_ends():
    def estimate_many(queries):
        return [
            SimpleNamespace(value=1, high=1000) if q[0][1] == "<urn:p>" else SimpleNamespace(value=5, high=6)
            for q in queries
        ]

    estimator, query = SimpleNamespace(estimate_many=estimate_many), [("?a", "<urn:p>", "?b"), ("?b", "<urn:q>", "?c")]
    assert (gnce.plan(estimator, query).order, gnce.plan(estimator, query, cautious=True).order) == ((0, 1), (1, 0))


def test_the_largest_query_takes_a_bounded_number_of_estimates():
    asked, draw = [], random.Random(0)

    def estimate_many(queries):
        asked.extend(queries)
        return [SimpleNamespace(value=draw.uniform(1e3, 1e6)) for _ in queries]

    plan = gnce.plan(SimpleNamespace(estimate_many=estimate_many), [("?s", f"<urn:p{n}>", f"?o{n}") for n in range(64)])
    assert sorted(plan.order) == list(range(64))
    assert len(asked) < 64 * 64


def test_a_step_has_the_estimate_of_its_patterns(workdirs, graph):
    for estimator in map(gnce.load, workdirs.values()):
        queries = [spelled(graph, query) for query in drawn_queries(graph, range(20), sizes=(2, 6))]
        for patterns in [*queries, [("?s", "<http://example.org/cites>", f"?o{n}") for n in range(64)]]:
            plan = gnce.plan(estimator, patterns)
            steps = [[patterns[place] for place in plan.order[:size]] for size in range(1, len(patterns) + 1)]
            assert list(plan.steps) == estimator.estimate_many(steps)


@settings(max_examples=200)
@given(small_graphs, small_queries)
def test_a_shared_sample_that_is_whole_has_the_true_count(triples, patterns):
    graph, store = plain_graph(triples), oxigraph_store(triples)
    if UNKNOWN not in graph.encode(patterns):
        samples = SharedSamples(graph.index, graph.encode(patterns), JoinGraph.of(parse_query(patterns)))
        for subset in reversed(range(1, 1 << len(patterns))):
            sample = samples.of(subset)
            assert not sample.is_exhaustive or sample.size == oxigraph_count(
                store, [patterns[n] for n in members(subset)]
            )


def test_shared_samples_are_close_and_lead_to_nearly_the_best_order(first_run, graph):
    estimator, oracle, errors, ratios = gnce.load(first_run.workdir), Oracle(graph), [], []
    for query in drawn_queries(graph, range(200), ("path", "tree", "cycle", "open"), (5, 8)):
        patterns = spelled(graph, query)
        sample = SharedSamples(graph.index, query, JoinGraph.of(parse_query(patterns))).of((1 << len(query)) - 1)
        errors += [] if sample.is_exhaustive else [sample.size / oracle.count(patterns)]
        ratios.append(cost(oracle, patterns, gnce.plan(estimator, patterns).order) / gnce.plan(oracle, patterns).cost)
    assert len(errors) > 50
    assert statistics.mean(errors) == pytest.approx(1, abs=0.15)
    assert statistics.geometric_mean(ratios) < 1.02


class Subclass(gnce.Estimator):
    pass


class Wrapper:
    def __init__(self, workdir):
        self.estimator = gnce.load(workdir)

    def estimate_many(self, queries, **options):
        return self.estimator.estimate_many(queries, **options)


@pytest.mark.parametrize("kind", [gnce.Estimator, Subclass, Wrapper])
@pytest.mark.parametrize("open_world", [False, True])
def test_a_step_with_an_unknown_term_says_so_whatever_the_estimators_class(first_run, kind, open_world):
    patterns = parse_query(PREFIX + "SELECT * { ?b :author ?c . :newPaper :cites ?b . :newPaper :year 1066 }").patterns
    plan = gnce.plan(kind(first_run.workdir), patterns, open_world=open_world)
    steps = [[patterns[place] for place in plan.order[:size]] for size in (1, 2, 3)]
    assert list(plan.steps) == gnce.load(first_run.workdir).estimate_many(steps, open_world=open_world)
    assert (plan.steps[-1].exact, len(plan.steps[-1].unknown_terms)) == (not open_world, 2)


def test_an_estimator_that_knows_no_open_world_still_plans(graph):
    assert gnce.plan(Oracle(graph), [("?a", "<urn:new>", "?b")], open_world=True).cost == 0


def test_the_command_plans_a_batch_and_counts_each_step(first_run, triples, tmp_path, capsys):
    query, store = PREFIX + "SELECT ?c { ?a :cites ?b . ?b :author ?c . ?c :name ?d } LIMIT 5", oxigraph_store(triples)
    workload = write_workload(
        tmp_path / "w.jsonl", [query, "SELECT", "SELECT * {}", "ASK { ?a <urn:none> ?b . ?b ?c ?d }"]
    )
    common = ["plan", "--workdir", str(first_run.workdir), "--analyze"]
    main([*common, "--queries", str(workload), "--json", "--engine", "oxigraph"])
    first, failed, empty, unknown = map(json.loads, capsys.readouterr().out.splitlines())
    joined = [parse_query(query).patterns[place] for place in first["order"]]
    assert [step["count"] for step in first["steps"]] == [oxigraph_count(store, joined[:size]) for size in (1, 2, 3)]
    assert (first["sparql"].count("LATERAL"), len(list(store.query(first["sparql"])))) == (2, 5)
    assert (list(failed), empty["order"], unknown["order"], unknown["cost"]) == (["error"], [], [0, 1], 0)
    main([*common, query, "--estimator", "independence"])
    printed = capsys.readouterr().out
    assert f"{first['steps'][-1]['count']:,}" in printed
    assert " to " not in printed


def test_true_counts_need_the_work_directory_and_not_just_a_model(first_run):
    finished = gnce_command("plan", "--workdir", first_run.workdir / "models/000001", "--analyze", "ASK { ?a ?b ?c }")
    assert (finished.returncode, "is a model, but this needs a work directory" in finished.stderr) == (2, True)


def test_the_nlde_executor_finds_every_solution_with_either_join(graph):
    counter, server = Counter(graph.index, graph.statistics), nlde.Server(graph.index)
    for query in drawn_queries(graph, range(60), shapes=("star", "path", "cycle"), sizes=(2, 4)):
        for sizing in (nlde.own_formula, lambda *_: 0.0, lambda *_: 1e9) * (counter.count(query) < 3000):
            plan = nlde.plan(list(map(tuple, query.tolist())), server, sizing)
            assert sum(1 for _ in nlde.execute(plan, server)) == counter.count(query)


def test_what_is_no_estimator_is_refused():
    with pytest.raises(gnce.GnceError, match=r"gnce\.load"):
        gnce.plan("work", "SELECT * { ?s ?p ?o }")
