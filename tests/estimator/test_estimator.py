import json
import math
import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gnce
from gnce.bgp.counting.exact import Counter
from gnce.estimator.open_world import describe_peers
from gnce.estimator.presets import PRESET_NAMES, preset_named
from gnce.evaluation.metrics import q_errors
from gnce.storage.workdir import Workdir
from tests.helpers import PREFIX, disguised, drawn_queries, spelled
from tests.plain_graph import plain_graph

PATH = PREFIX + "SELECT * { ?a :cites ?b . ?b :cites ?c . ?c :author ?d }"


@pytest.fixture(scope="module", params=PRESET_NAMES)
def estimator(request, workdirs):
    return gnce.load(workdirs[request.param])


@pytest.fixture(scope="module")
def fresh(graph):
    queries, counter = drawn_queries(graph, range(1500)), Counter(graph.index, graph.statistics)
    return [spelled(graph, query) for query in queries], [counter.count(query) for query in queries]


def test_the_guarantees_hold_and_the_interval_is_calibrated(estimator, fresh):
    covered = []
    for answer, count in zip(estimator.estimate_many(fresh[0]), fresh[1], strict=True):
        assert answer.low <= answer.value <= answer.high <= answer.upper_bound >= count >= answer.lower_bound
        assert answer.lower_bound == answer.value == count if answer.exact else answer.value >= 1
        covered += [] if answer.exact else [answer.low <= count <= answer.high]
    assert 0.84 < np.mean(covered) < 0.97


def test_training_learns_and_more_evidence_is_closer(workdirs, fresh):
    def error(values):
        return np.log(q_errors(values, fresh[1])).mean()

    paper, summary, probe, compact = (
        error([a.value for a in gnce.load(workdirs[p]).estimate_many(fresh[0])]) for p in PRESET_NAMES
    )
    assert probe < compact < summary < paper < error([np.median(fresh[1])] * len(fresh[1]))
    assert probe < math.log(1.2)


def test_names_order_batches_and_threads_change_nothing(estimator, fresh):
    queries, shuffler = fresh[0][:400], random.Random(0)
    expected = [estimator.estimate(query) for query in queries]
    assert estimator.estimate_many(disguised(query, shuffler) for query in queries) == expected
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(estimator.estimate, queries)) == expected


def test_parts_that_share_no_variable_multiply(estimator):
    other = "?x :knows ?y . ?y :advisor ?z"
    parts = estimator.estimate(PATH), estimator.estimate(f"{PREFIX} SELECT * {{ {other} }}")
    assert estimator.estimate(PATH.replace("}", f". {other} }}")).value == pytest.approx(
        parts[0].value * parts[1].value
    )


def test_an_unknown_term_gives_zero_unless_the_world_is_open(estimator):
    query = PREFIX + "SELECT DISTINCT * { :newPaper :author ?who . ?who :knows ?other }"
    unknown = ("<http://example.org/newPaper>",)
    assert estimator.estimate(query) == gnce.Estimate(0, 0, 0, 0, True, unknown, ("DISTINCT",))
    answer = estimator.estimate(query, open_world=True)
    assert (answer.exact, answer.unknown_terms, answer.lower_bound) == (False, unknown, 0)
    assert 1 <= answer.value <= answer.upper_bound
    assert estimator.estimate_many([query.replace("newPaper", "another")], open_world=True)[0].value == answer.value


def test_a_new_entity_is_not_judged_by_the_triples_that_it_has_yet_to_bring():
    people = [(f"<urn:person{n}>", "<urn:name>", f'"{n}"') for n in range(1000)]
    graph = plain_graph([*people, *((f"<urn:place{n}>", "<urn:kind>", f"<urn:kind{n % 4}>") for n in range(40))])
    patterns = graph.encode([("?a", "<urn:kind>", "<urn:kind0>"), ("?a", "<urn:name>", "?b")])
    patterns[0, 2] = len(graph.terms)
    assert math.exp(preset_named("probe").featurize(graph.view(8), patterns).baseline) == pytest.approx(1000 / 4)


def test_a_new_entity_is_counted_as_its_peers_are():
    """Each team has 30 members, so a new one is like them, whatever share of the triples that is."""
    graph = plain_graph((f"<urn:team{n % 50}>", "<urn:member>", f"<urn:person{n}>") for n in range(1500))
    patterns = graph.encode([("?t", "<urn:member>", end) for end in ("<urn:person0>", "?a", "?b")])
    patterns[0, 2] = len(graph.terms)
    found = describe_peers(graph.view(8), patterns, 0.0, 1.0)
    assert (math.exp(found.mean_gap), found.deviation, found.left_out) == pytest.approx((900, 0, 0), abs=1e-3)


def test_sixty_four_patterns_work(estimator, graph):
    queries = drawn_queries(graph, range(20), ["tree"], (64, 64))
    assert queries
    for query in queries:
        answer = estimator.estimate(spelled(graph, query))
        assert 1 <= answer.value <= answer.upper_bound >= Counter(graph.index, graph.statistics).count(query)
    beyond_floats = estimator.estimate([(f"?s{n}", f"?p{n}", f"?o{n}") for n in range(64)])
    assert math.isfinite(beyond_floats.value)
    assert not beyond_floats.exact


def test_the_budget_can_be_chosen_on_loading(workdirs, fresh):
    exact = [
        sum(a.exact for a in gnce.load(workdirs["probe"], probe_budget=b).estimate_many(fresh[0])) for b in (2, 512)
    ]
    assert exact[0] < exact[1]
    with pytest.raises(gnce.GnceError, match="probe_budget is 0"):
        gnce.load(workdirs["probe"], probe_budget=0)


def test_a_bad_query_in_a_batch_is_located(workdirs):
    with pytest.raises(gnce.QueryError, match=r"Query 1 .*<urn:near>"):
        gnce.load(workdirs["probe"]).estimate_many([PATH, "SELECT * { FILTER(<urn:near>(1)) }"])


@pytest.mark.parametrize("preset", ["summary", "paper", "compact"])
def test_only_the_probe_model_holds_triples(workdirs, preset):
    assert not list(Workdir.open(workdirs[preset]).published_model().glob("index.*"))


@pytest.fixture
def model(workdirs, tmp_path):
    return shutil.copytree(Workdir.open(workdirs["probe"]).published_model(), tmp_path / "copy")


def test_a_copied_model_estimates_in_a_new_process_with_no_heavy_import(workdirs, model):
    code = "import sys, gnce; print(gnce.load(sys.argv[1]).estimate(sys.argv[2]).value, *sys.modules)"
    value, *modules = subprocess.check_output([sys.executable, "-c", code, model, PATH], text=True).split()
    assert float(value) == gnce.load(workdirs["probe"]).estimate(PATH).value
    assert not {"torch", "pyspark", "ray", "pyarrow", "pydantic", "gensim", "pyoxigraph", "rich"} & set(modules)


def test_damage_to_any_file_is_named(model):
    for path in model.iterdir():
        whole = path.read_bytes()
        middle = whole.index(b'"probe_budget": 8') + 16 if path.name == "manifest.json" else len(whole) // 2
        for damaged in (whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :], whole[:middle], None):
            path.unlink() if damaged is None else path.write_bytes(damaged)
            with pytest.raises(gnce.GnceError, match=path.name):
                gnce.load(model)
        path.write_bytes(whole)


def test_a_newer_format_asks_for_an_upgrade(model):
    manifest = json.loads((model / "manifest.json").read_text())
    (model / "manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(gnce.GnceError, match=r"format version 99.*Upgrade gnce"):
        gnce.load(model)
