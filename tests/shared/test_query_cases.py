"""Queries and logs as people write them, through the commands."""

import json
import os
from pathlib import Path

import pytest

import gnce
from gnce.cli import main
from gnce.execute.graph import Graph
from gnce.storage.workdir import Workdir
from tests.helpers import gnce_command

pytestmark = pytest.mark.shared
SHARED = Path(os.environ.get("GNCE_SHARED", "../shared"))
CASES = SHARED / "cases"
HOMEPAGES = 1899


@pytest.fixture(scope="module")
def swdf(tmp_path_factory):
    """GNCE_SWDF_MODEL names a work directory of swdf, and spares the ingest."""
    if not (workdir := os.environ.get("GNCE_SWDF_MODEL")):
        workdir = tmp_path_factory.mktemp("swdf")
        assert gnce_command("ingest", SHARED / "graphs/swdf.nt.gz", "--workdir", workdir).returncode == 0
    return workdir


@pytest.fixture
def model(released):
    """Any model serves where only the form of an answer is checked."""
    return os.environ.get("GNCE_SWDF_MODEL") or released


def ask(capsys, command, workdir, *arguments):
    main([command, "--workdir", str(workdir), "--json", *map(str, arguments)])
    output = capsys.readouterr()
    return list(map(json.loads, output.out.splitlines())), output.err


@pytest.mark.parametrize(
    ("name", "left_out"),
    [("hint.rq", ["hints"]), ("define.rq", ["DEFINE"]), ("bare-foaf.rq", []), ("label.rq", ["the label service"])],
)
def test_an_engines_extension_changes_no_count(swdf, model, capsys, name, left_out):
    assert ask(capsys, "count", swdf, CASES / name)[0] == [{"count": HOMEPAGES, "left_out": left_out}]
    [estimate], _ = ask(capsys, "estimate", model, CASES / name)
    assert estimate["left_out"] == left_out
    assert model != swdf or estimate["value"] == HOMEPAGES


@pytest.mark.parametrize(("name", "notices"), [("access.log", 1), ("braces.log", 0), ("bgps.txt", 0)])
def test_a_log_gives_its_two_queries(swdf, model, capsys, name, notices):
    (first, second), messages = ask(capsys, "count", swdf, "--queries", CASES / name)
    assert (first["count"], second["count"] > 0, len(messages.splitlines())) == (HOMEPAGES, True, notices)
    assert ["value" in answer for answer in ask(capsys, "estimate", model, "--queries", CASES / name)[0]] == [True] * 2


def test_a_space_before_a_path_modifier_changes_nothing(model, capsys):
    spaced = (CASES / "spaced-star.rq").read_text()
    assert ask(capsys, "explain", model, spaced) == ask(capsys, "explain", model, spaced.replace("> *", ">*"))


def test_a_named_subquery_is_explained(model, capsys):
    [explained], _ = ask(capsys, "explain", model, CASES / "include.rq")
    assert ["value" in part for part in (*explained["patterns"], explained["tree"])] == [True] * 3


def test_a_symmetric_query_is_answered(model, capsys):
    assert "value" in ask(capsys, "estimate", model, CASES / "rings.rq")[0][0]


def test_nearly_all_of_a_real_log_is_answered(model, capsys):
    answers, _ = ask(capsys, "estimate", model, "--rows", "--queries", SHARED / "swdf-log.jsonl.gz")
    assert sum("value" in answer for answer in answers) >= 0.999 * 20_000


def test_a_query_with_a_filter_is_planned(model, capsys):
    [plan], _ = ask(capsys, "plan", model, SHARED / "cases/plan-filter.rq")
    assert (sorted(plan["order"]), "CONTAINS(?n" in plan["sparql"]) == ([0, 1, 2], True)


def test_each_case_of_a_broken_guarantee_gets_its_right_result(swdf, released_format2):
    """The estimates are those of a small model's networks over swdf."""
    estimator = gnce.load(released_format2, probe_budget=64)
    estimator.model.graph = Graph.open(Workdir.open(swdf).index())
    for case in map(json.loads, (CASES / "guarantees.jsonl").read_text().splitlines()):
        try:
            count, estimate = estimator.count(case["query"], rows=True), estimator.estimate(case["query"], rows=True)
        except gnce.QueryError:
            assert case.get("may_refuse"), case["kind"]
            continue
        least, most = case.get("y_between") or [case["y"]] * 2
        assert least <= count <= min(most, estimate.upper_bound), case["kind"]
        assert estimate.value == count or not estimate.exact, case["kind"]
        assert list(estimate.unknown_terms) == case.get("unknown_terms", []), case["kind"]
