"""Dates, times and durations against pyoxigraph, Python's calendar and the examples of XPath's functions."""

import itertools
from datetime import datetime, timedelta
from random import Random

import pytest

from gnce.errors import QueryError
from gnce.rdf.terms import literal
from gnce.rdf.values.value import xsd
from gnce.sparql.parsing import parse_whole
from tests.random_expressions import (
    BOOLEANS,
    COMPARISONS,
    DATES,
    DAYS_OF_YEARS,
    DURATIONS,
    TIMES,
    call,
    evaluate,
    oxigraph_terms,
    typed,
    write,
)

MOMENTS = DATES + TIMES + DAYS_OF_YEARS
CASTS = "string dateTime date time gYear gYearMonth gMonthDay gMonth gDay duration dayTimeDuration yearMonthDuration"
FUNCTIONS = ["-", "YEAR", "MONTH", "DAY", "HOURS", "MINUTES", "SECONDS", "TZ", "TIMEZONE", *map(xsd, CASTS.split())]


def by_oxigraph(expression):
    return oxigraph_terms(f"SELECT ?r {{ BIND({write(expression)} AS ?r) }}")[0]


def test_whatever_pyoxigraph_computes_is_computed_alike():
    """It has no answer to some sums, whose operands its optimizer swaps."""
    terms = MOMENTS + DURATIONS
    expressions = [call(name, term) for name in FUNCTIONS for term in terms]
    expressions += (call(symbol, *pair) for symbol in "+-" for pair in itertools.product(terms, DURATIONS))
    expected = {expression: found for expression in expressions if (found := by_oxigraph(expression))}
    assert len(expected) > 1000
    assert [write(own) for own, found in expected.items() if evaluate(own) != found] == []


def test_comparisons_and_differences_agree_with_pyoxigraph_on_errors_too():
    pairs = [pair for terms in (TIMES + DAYS_OF_YEARS, DURATIONS) for pair in itertools.product(terms, repeat=2)]
    expressions = [call(symbol, *pair) for symbol in (*COMPARISONS[1:4], "-") for pair in pairs]
    assert [write(own) for own in expressions if evaluate(own) != by_oxigraph(own)] == []


def test_sums_agree_with_pythons_calendar():
    random = Random(0)
    for _ in range(2000):
        start = datetime(1, 1, 1) + timedelta(seconds=random.randrange(10**11))
        seconds = random.randrange(10 ** random.randint(1, 11))
        first, last = typed("dateTime", start.isoformat(), (start + timedelta(seconds=seconds)).isoformat())
        (step,) = typed("dayTimeDuration", f"PT{seconds}S")
        assert (evaluate(call("+", step, first)), evaluate(call("-", last, step))) == (last, first)


def evaluate_text(text):
    for short, name in ("dt", "dayTimeDuration"), ("ym", "yearMonthDuration"):
        text = text.replace(f"^^{short}", f"^^xsd:{name}")
    return evaluate(parse_whole(f"SELECT * {{ FILTER({text}) }}").select.where.filters[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"P2Y11M"^^ym * 2.3', '"P6Y9M"^^ym'),
        ('"P2Y11M"^^ym / 1.5', '"P1Y11M"^^ym'),
        ('"P3Y4M"^^ym / "-P1Y4M"^^ym', "-2.5"),
        ('2.1e0 * "PT2H10M"^^dt', '"PT4H33M"^^dt'),
        ('"P1DT2H30M10.5S"^^dt / 1.5', '"PT17H40M7S"^^dt'),
        ('"P2DT53M11S"^^dt / "PT1S"^^dt', '"175991"^^xsd:decimal'),
        ('"P1D"^^dt / "INF"^^xsd:double', '"PT0S"^^dt'),
        ('"2000-10-30T11:12:00"^^xsd:dateTime + "P1Y2M"^^ym', '"2001-12-30T11:12:00"^^xsd:dateTime'),
        ('"2000-02-29Z"^^xsd:date - "P1Y"^^ym', '"1999-02-28Z"^^xsd:date'),
        ('"2004-10-30Z"^^xsd:date + "P2DT2H30M0S"^^dt', '"2004-11-01Z"^^xsd:date'),
        ('"23:12:00+03:00"^^xsd:time + "P1DT3H15M"^^dt', '"02:27:00+03:00"^^xsd:time'),
        ('"17:00:00-06:00"^^xsd:time - "08:00:00+09:00"^^xsd:time', '"P1D"^^dt'),
        ('YEAR("-P15M"^^ym)', "-1"),
        ('MONTH("P20Y15M"^^ym)', "3"),
        ('DAY("P3DT55H"^^dt)', "5"),
        ('HOURS("-P3DT10H"^^dt)', "-10"),
        ('MINUTES("-P5DT12H30M"^^dt)', "-30"),
        ('SECONDS("P3DT10H12.5S"^^dt)', "12.5"),
        ('xsd:yearMonthDuration("P1Y2M3D"^^xsd:duration)', '"P1Y2M"^^ym'),
        ('xsd:dayTimeDuration("P1Y2M3D"^^xsd:duration)', '"P3D"^^dt'),
        ('"P1D"^^dt / 0', "?error"),
        ('"P1D"^^dt / "PT0S"^^dt', "?error"),
        ('"P1D"^^dt / "P1M"^^ym', "?error"),
        ('"P1D"^^dt * "NaN"^^xsd:double', "?error"),
        ('"P1D"^^ym > "P0M"^^ym', "?error"),
        ('"10:00:00"^^xsd:time + "P1M"^^ym', "?error"),
    ],
)
def test_xpaths_rules_hold(text, expected):
    assert evaluate_text(text) == evaluate_text(expected)


def test_years_and_fractions_have_no_limits_of_their_own():
    early, late = typed("dateTime", f"{10**30}-01-01T00:00:00Z", f"{10**30}-01-01T00:00:00.{'0' * 200}1Z")
    assert evaluate(call("<", early, late)) == BOOLEANS[0]
    assert evaluate(call("SECONDS", call("-", late, early))) == typed("decimal", f"0.{'0' * 200}1")[0]
    assert evaluate(call("DAY", *typed("duration", f"P{10**30}D"))) == typed("integer", 10**30)[0]


@pytest.mark.parametrize("term", [*typed("integer", "7" * 1001), *typed("duration", f"P{'7' * 1001}D")], ids=range(2))
def test_a_value_that_is_too_long_to_read_is_refused_where_it_is_needed(term):
    one = typed("integer", 1)[0]
    uses = [call(name, term, one) for name in ("<", "=", "IN", "*")] + [call(name, term) for name in ("-", "ISNUMERIC")]
    for expression in (*uses, call(xsd("double"), term), call(xsd("decimal"), literal("7" * 1001))):
        with pytest.raises(QueryError, match="at most 1,000"):
            evaluate(expression)
    assert evaluate(call("CONTAINS", call("STR", term), '"77"')) == BOOLEANS[0]
    assert evaluate(call(xsd("integer"), literal("a" * 1001))) is None
