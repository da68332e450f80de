import json
import math
import random
from dataclasses import replace

import numpy as np
import pytest

import gnce
from gnce.bgp.probe.effort import ADAPTIVE
from gnce.estimator.model import Model
from gnce.estimator.model_directory import WHOLE_WEIGHTS, read_manifest, write_manifest
from gnce.estimator.whole_model import WHOLE_BUDGETS, WHOLE_KINDS, WholeQueryModel, whole_kind
from gnce.estimator.whole_network import QUERY_FEATURES, STEP_FEATURES, WholeQueryNetwork, query_features, step_features
from gnce.estimator.whole_widths import INDEX_WIDTHS
from gnce.execute.samples import Sample, Step
from gnce.logical_plan.lowering import lower
from gnce.logical_plan.terms import longest_needle
from gnce.sparql.parsing import parse_whole
from gnce.storage.manifest import MANIFEST, Manifest, WholeWidths

STEPS = (Step("pattern", 1, 64, 30.0), Step("optional", 64, 90, 1.0), Step("filter", 90, 12, 1.0))
SAMPLE = Sample(False, 360.0, 0.25, 12, 2, False, 12.0, 9000.0, 0.0, math.inf, STEPS)


def random_model():
    draw = np.random.default_rng(0)
    shapes = {"step": (4, len(STEP_FEATURES)), "hidden": (4, 4 + len(QUERY_FEATURES)), "output": (2, 4)}
    weights = {f"{name}.weight": draw.normal(size=shape).astype(np.float32) for name, shape in shapes.items()}
    weights |= {f"{name}.bias": np.ones(shape[0], np.float32) for name, shape in shapes.items()}
    widths = {
        ADAPTIVE: WholeWidths(interval_widths=dict.fromkeys(WHOLE_KINDS, 1.25)),
        WHOLE_BUDGETS[0]: WholeWidths(plain_widths={"optional": 2.0}),
    }
    return WholeQueryModel(False, WholeQueryNetwork(weights), widths)


def test_with_no_network_the_interval_is_so_many_standard_errors():
    factor = math.exp(0.25 * INDEX_WIDTHS[ADAPTIVE][WHOLE_KINDS.index("optional")])
    assert WholeQueryModel().predict(SAMPLE) == pytest.approx((360, 360 / factor, 360 * factor))


def test_a_budget_takes_the_nearest_widths_and_else_the_shipped_ones(released_format2):
    model, least, most = Model.open(released_format2 / "models/000004"), WHOLE_BUDGETS[0], WHOLE_BUDGETS[-1]
    model.whole_queries = random_model()
    for work, width in ((1, 2.0), (least + 9, 2.0), (1 << 40, INDEX_WIDTHS[most][WHOLE_KINDS.index("optional")])):
        factor, whole = math.exp(0.25 * width), model.with_work(least).with_work(work).whole_queries
        assert whole.predict(SAMPLE) == pytest.approx((360, 360 / factor, 360 * factor))


def test_an_old_summary_keeps_its_network_and_widths_under_any_budget(released_format2):
    model = Model.open(released_format2 / "models/000003")
    correction, log_spread = model.whole_queries.network.outputs(SAMPLE)
    value, width = 360 * math.exp(0.25 * correction), model.manifest.whole_queries.interval_widths["optional"]
    factor = math.exp(0.25 * math.exp(log_spread) * width)
    assert model.with_work(100).whole_queries.predict(SAMPLE) == pytest.approx((value, value / factor, value * factor))


def test_the_kind_is_that_of_the_hardest_operator_unless_the_sample_failed():
    samples = SAMPLE, SAMPLE._replace(steps=()), SAMPLE._replace(hits=0), SAMPLE._replace(hits=0, is_cut_short=True)
    assert [WHOLE_KINDS[whole_kind(sample)] for sample in samples] == ["optional", "pattern", "no hits", "cut short"]


@pytest.mark.parametrize("model", [WholeQueryModel(), random_model()])
def test_an_answer_keeps_within_the_bounds(model):
    draw, sizes = random.Random(0), [0.0, 0.5, 1.0, 7.0, 1e9, 1e300, math.inf]
    for _ in range(1000):
        least, most = sorted([draw.choice([0.0, 1.0, 7.0, 1e300]), draw.choice(sizes[2:])])
        sample = SAMPLE._replace(
            estimate=draw.choice(sizes), standard_error=draw.choice([0.01, 3]), lower_bound=least, upper_bound=most
        )
        value, low, high = model.predict(sample._replace(hits=draw.randrange(2)))
        assert least <= low <= value <= high <= most
        assert 1 <= value < math.inf


def test_features_keep_their_values():
    steps, query = step_features(SAMPLE), query_features(SAMPLE)
    assert (len(steps), len(query)) == (3 * len(STEP_FEATURES), len(QUERY_FEATURES))
    assert np.array(steps + query) @ np.arange(1, 59) == pytest.approx(463.9375, rel=1e-6)
    needle = longest_needle(
        lower(parse_whole('ASK { ?a ?b ?c { FILTER(CONTAINS(?c, "ab") || REGEX(?c, "^näme")) } }'), True).root
    )
    assert query_features(SAMPLE._replace(needle=needle))[-3:] == [1, math.log(6) / 2, 0]


def test_a_model_keeps_its_network_and_passes_over_one_of_a_later_format(released_format2):
    folder, network = released_format2 / "models/000004", random_model()
    manifest = replace(read_manifest(folder), files={}, whole_queries=network.save(folder))
    write_manifest(folder, manifest)
    assert Model.open(folder).whole_queries.predict(SAMPLE) == network.predict(SAMPLE)
    assert Model.open(folder).with_work(1).whole_queries.predict(SAMPLE) == network.with_work(1).predict(SAMPLE)
    write_manifest(folder, replace(manifest, whole_queries=replace(manifest.whole_queries, format_version=99)))
    assert Model.open(folder).whole_queries.predict(SAMPLE) == WholeQueryModel().predict(SAMPLE)
    (folder / WHOLE_WEIGHTS).write_bytes(b"")
    with pytest.raises(gnce.GnceError, match="damaged"):
        Model.open(folder)


def test_widths_need_no_network(released_format2):
    folder = released_format2 / "models/000004"
    (folder / WHOLE_WEIGHTS).unlink()
    plain = WholeQueryModel(False, None, {ADAPTIVE: WholeWidths(plain_widths={"optional": 3.0})})
    stored = Manifest.from_json(json.loads((folder / MANIFEST).read_text()))
    write_manifest(folder, replace(stored, files={}, whole_queries=plain.save(folder)))
    assert Model.open(folder).whole_queries.predict(SAMPLE)[2] == pytest.approx(360 * math.exp(0.75))


def test_an_open_world_guesses_at_a_new_entity_in_a_whole_query(released):
    estimator = gnce.load(released)
    query = "SELECT * { <urn:new> <http://example.org/author> ?who FILTER(isIRI(?who)) }"
    closed, guessed = estimator.estimate(query), estimator.estimate(query, open_world=True)
    assert (closed.value, closed.exact, closed.unknown_terms) == (0, True, ("<urn:new>",))
    assert (guessed.value >= 1, guessed.exact, guessed.upper_bound) == (True, False, math.inf)
