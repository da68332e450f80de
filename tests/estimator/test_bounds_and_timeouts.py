"""The lower bound of a basic graph pattern, and the timeout of a count, on a released model."""

import json
import math

import pytest

import gnce
from gnce.cli import main
from tests.helpers import PREFIX, write_workload

CYCLE = "?a :cites ?b . ?a :author ?c . ?b :author ?d . ?c :knows ?d"


@pytest.fixture
def estimator(released_format2):
    return gnce.load(released_format2)


def test_the_lower_bound_multiplies_the_exact_parts_with_one_for_each_that_has_a_solution(estimator):
    hurried = estimator.with_budget(work_budget=1)
    part, query = PREFIX + "SELECT * { ?a ?p ?b . ?c ?q ?b . ?c ?r ?d }", "SELECT * { ?x ?y ?z }"
    assert (hurried.estimate(part).exact, hurried.estimate(part).lower_bound) == (False, 1)
    both = part.replace("}", ". ?x ?y ?z }")
    assert hurried.estimate(both).lower_bound == hurried.estimate_many([both])[0].lower_bound == estimator.count(query)


@pytest.mark.parametrize("parts", range(3, 64, 4))
def test_the_lower_bound_holds_where_a_float_rounds_the_count(estimator, parts):
    predicates = ("?p{}", "<http://example.org/author>", "<http://example.org/knows>")
    patterns = [(f"?s{n}", predicates[n % 3].format(n), f"?o{n}") for n in range(parts)]
    count = math.prod(estimator.count([pattern]) for pattern in patterns)
    assert 0.999 * count < estimator.estimate(patterns).lower_bound <= count


def test_evaluate_tells_of_counts_outside_the_bounds(estimator, released_format2, tmp_path, capsys):
    query = PREFIX + "SELECT * { ?a :cites ?b }"
    lines = [{"query": query, "y": estimator.count(query) + off} for off in (-1, 0, 1)]
    arguments = [
        "evaluate",
        "--workdir",
        str(released_format2),
        "--queries",
        str(write_workload(tmp_path / "w", lines)),
    ]
    main([*arguments, "--json"])
    assert json.loads(capsys.readouterr().out)["outside_bounds"] == 2
    main(arguments)
    assert "outside the bounds: 2" in capsys.readouterr().out


def test_a_count_ends_at_its_timeout(estimator):
    endless = "SELECT * { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i . ?j ?k ?l FILTER(CONCAT(STR(?c), STR(?f)) < CONCAT(?i, ?l)) }"
    with pytest.raises(gnce.QueryError, match=r"within the timeout of 0\.05 s"):
        estimator.count(endless, timeout=0.05)
    query = PREFIX + f"SELECT * {{ {CYCLE} }}"
    assert estimator.count(query, False, 3600) == estimator.count(query)


@pytest.mark.parametrize("timeout", [0, -1, math.nan, math.inf, 10**400, "2", True])
def test_a_timeout_must_be_a_time(estimator, timeout):
    with pytest.raises(gnce.GnceError, match=r"timeout is .* seconds above 0"):
        estimator.count("SELECT * { ?s ?p ?o }", timeout=timeout)
