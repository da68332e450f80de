"""What the release 0.1.0 wrote in format 2 opens, whole, in every later one."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

import gnce
from gnce.cli import main
from gnce.pipeline.settings import resolve_settings
from gnce.pipeline.stages.sample import SampleStage
from gnce.storage.workdir import Workdir
from tests.release.test_workdir import counted, true_counts

VERSIONS = {"paper": 1, "summary": 2, "compact": 3, "probe": 4}
RECORDED = json.loads(Path(__file__).with_name("format2-answers.json").read_text())
ADDED_BY_HAND = "SELECT * { <urn:added> ?p ?o }"


def model_of(workdir, preset):
    return gnce.load(workdir / f"models/{VERSIONS[preset]:06d}")


def assert_same_figures(estimates, recorded):
    for estimate, (*figures, exact) in zip(estimates, recorded, strict=True):
        assert [estimate.value, estimate.low, estimate.high, estimate.upper_bound] == pytest.approx(figures, rel=1e-4)
        assert estimate.exact == exact


@pytest.mark.parametrize("preset", ["paper", "summary", "compact"])
def test_models_without_the_graph_give_the_same_values(released_format2, preset):
    model = model_of(released_format2, preset)
    assert (model.preset, model.version) == (preset, VERSIONS[preset])
    assert_same_figures(model.estimate_many(RECORDED["queries"], open_world=True), RECORDED["answers"][preset])


@pytest.mark.parametrize("preset", ["compact", "probe"])
def test_models_keep_their_guarantees_and_are_no_less_exact(released_format2, preset):
    queries = [*RECORDED["queries"][:-1], *RECORDED["whole_queries"]]  # The last pattern names a new entity.
    recorded = [*RECORDED["answers"][preset][:-1], *RECORDED["whole_answers"][preset]]
    model = model_of(released_format2, preset)
    estimates = model.estimate_many(queries, rows=True)
    probe = model_of(released_format2, "probe")
    counts = [probe.count(query, rows=True) for query in queries]
    for estimate, count in zip(estimates, counts, strict=True):
        assert estimate.low <= estimate.value <= estimate.high <= estimate.upper_bound >= count >= estimate.lower_bound
        assert estimate.value == count if estimate.exact else estimate.value >= 1
    assert sum(estimate.exact for estimate in estimates) >= sum(exact for *_, exact in recorded)
    # A summary's samples still mean what they did, and those of the index do not.
    whole = model.model.whole_queries
    assert (whole.network is not None, bool(whole.calibrated)) == (preset == "compact",) * 2


def test_it_counts_with_the_change_that_was_given_by_hand(released_format2, capsys):
    change = released_format2.with_name("change.nt")
    change.write_text("<urn:added> <http://example.org/author> <http://example.org/person0> .\n")
    queries = [ADDED_BY_HAND, *RECORDED["queries"]]
    expected = true_counts(queries, released_format2.with_name("graph.nt"), change)
    assert counted(released_format2, queries, capsys) == expected


def test_its_stages_are_still_up_to_date(released_format2, capsys):
    main(["stage", "index", "--workdir", str(released_format2)])
    assert re.search(r"index +1,964 +skipped", capsys.readouterr().out)


def test_its_whole_queries_are_to_be_drawn_again(released_format2):
    records, stage = Workdir.open(released_format2).state.stages, SampleStage.from_settings(resolve_settings({}))
    assert stage.is_obsolete(records["sample"])
    assert not stage.is_obsolete(replace(records["sample"], tables={"queries": 0}))


def test_it_updates_and_rolls_back(released_format2, capsys):
    change = released_format2.with_name("change.nt")
    change.write_text("<urn:added> <http://example.org/author> <http://example.org/person1> .\n")
    updated = gnce.update(released_format2, add=change)
    assert (updated["outcome"], updated["live"]) == ("updated", 6)
    assert gnce.load(released_format2).count(ADDED_BY_HAND) == 2
    main(["rollback", "--workdir", str(released_format2), "3"])
    assert gnce.load(released_format2).preset == "compact"
    capsys.readouterr()
    main(["history", "--workdir", str(released_format2), "--json"])
    decisions = map(json.loads, capsys.readouterr().out.splitlines())
    assert [decision["command"] for decision in decisions] == ["update", "update", "rollback"]


def test_it_holds_no_path(released_format2):
    for file in released_format2.rglob("*.json"):
        assert not re.search(r'"(file:)?/\w+/', file.read_text()), file
