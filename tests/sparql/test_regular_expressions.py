"""Regular expressions against pyoxigraph and Jena, and the refusal of those that gnce cannot run."""

import os
from random import Random

import httpx
import pytest

from gnce.errors import QueryError
from gnce.rdf.terms import literal
from tests.random_expressions import BOOLEANS, call, evaluate, oxigraph_terms, random_pattern, write
from tests.servers import Fuseki

ROUNDS = int(os.environ.get("GNCE_FUZZ_ROUNDS", 200))
TRUE, FALSE = BOOLEANS
TEXTS = ["", "a", "ab", "Ab k", "aab1", "a-b.", "é", "aé b", "Éa\nbé", "a\u2014b", "\u0663a", "\U0001d400a"]

JAVA = [
    (r"\Qa.b\E+", "a.bb", "axb"),
    (r"^\Q(", "(", "a("),
    (r"[\Q^-\E]", "-", "a"),
    (r"Web\Z", "Web\r\n", "Web\n\n"),
    (r"^a\Rb", "a\r\nb", "a\n\nb"),
    (r"\h", "\u00a0", "\n"),
    (r"\0141\e", "a\x1b", "a"),
    (r"\uD835\uDC00", "\U0001d400", "A"),
    (r"^\p{Alnum}+$", "a1", "é"),
    (r"\P{InBasicLatin}", "é", "e"),
    (r"^[0-9]++-", "12-", "12"),
    (r"^a*+$", "aa", "ab"),
    (r"(?x) a \  b # comment", "a b", "ab"),
    (r"(?i)a(?-i)b|c", "Ab", "ABC"),
    (r"((?i)a)b", "Ab", "AB"),
    (r"^[a-z&&[^aeiou]]", "b", "a"),
    (r"(?i)^[a-zA-Z&&[^aeiou]]", "B", "A"),
    (r"[^\W\d]", "a", "1-"),
    (r"[]a]", "]", "b"),
    (r"^.{1001,}$", "a" * 2500, "a" * 1000),
    (r"^a{1500,2100}$", "a" * 2100, "a" * 2101),
    (r"\p{C}", "\u0378", "a"),
]
"""A pattern, a text that it matches, and one that it does not."""


def regex(text, pattern, flags=""):
    return call("REGEX", literal(text), literal(pattern), literal(flags))


def replace(text, pattern, replacement):
    return call("REPLACE", *map(literal, (text, pattern, replacement)))


def test_random_patterns_agree_with_pyoxigraph():
    random, wrong = Random(0), []
    for _ in range(2 * ROUNDS):
        pattern, flags = random_pattern(random), random.choice(["", "", "i", "s", "m"])
        for text in random.sample(TEXTS, 2):
            for expression in regex(text, pattern, flags), replace(text, pattern, "<$0>"):
                (expected,) = oxigraph_terms(f"SELECT ?r {{ BIND({write(expression)} AS ?r) }}")
                if evaluate(expression) != expected:
                    wrong.append((write(expression), expected))
    assert not wrong


@pytest.mark.parametrize(("pattern", "matched", "unmatched"), JAVA, ids=[row[0] for row in JAVA])
def test_javas_dialect_is_translated(pattern, matched, unmatched):
    assert (evaluate(regex(matched, pattern)), evaluate(regex(unmatched, pattern))) == (TRUE, FALSE)


@pytest.mark.long
def test_jena_confirms_javas_dialect(tmp_path):
    (tmp_path / "graph.nt").write_text("<urn:s> <urn:p> <urn:o> .\n")
    with Fuseki(tmp_path / "graph.nt", tmp_path) as jena, httpx.Client() as client:
        for pattern, *texts in JAVA:
            asked = ({"data": {"query": f"ASK {{ FILTER{write(regex(text, pattern))} }}"}} for text in texts)
            assert [jena.rows_or_none(client, own) for own in asked] == [True, False], pattern


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (replace("abc", "(?<middle>b)", "${middle}${1}$1x"), "abbbxc"),
        (replace("aé béta", r"\b(\w)", "[$1]"), "[a]é [b]éta"),
        (replace("a\nWeb x", "(?s)^.*Web", ""), " x"),
    ],
)
def test_a_replacement_takes_groups_by_name_and_number(expression, expected):
    assert evaluate(expression) == literal(expected)


@pytest.mark.parametrize(
    "pattern", ["(", "a)", "[a", "[]", "[a-", "*a", "a|+", "a\\", "[b-a]", r"[a-\d]", "a{2,1}", r"\y", "(?=a", "(?i)*"]
)
def test_a_pattern_that_no_dialect_takes_is_an_error(pattern):
    assert oxigraph_terms(f"SELECT ?r {{ BIND({write(regex('a', pattern))} AS ?r) }}") == [None]
    assert evaluate(regex("a", pattern)) is None


@pytest.mark.parametrize(
    ("expression", "name"),
    [
        (regex("", "a(?!b)"), "look-around"),
        (regex("", "(?<=a)b"), "look-around"),
        (regex("", "(?>a)"), "atomic group"),
        (regex("", "a++a"), "possessive"),
        (regex("", "a?+"), "possessive"),
        (regex("", r"(?<n>a)\k<n>"), "back-reference"),
        (regex("", "a{1}{2}"), "right after another"),
        (regex("", "(ab){1001}"), "repetitions"),
        (regex("", "a{" + "9" * 5000 + "}"), "repetitions"),
        (regex("", "(?U)a"), "inline flag"),
        (regex("", "(?i)é"), "letter é"),
        (regex("", r"\p{Alpha}"), r"Unicode class \\p\{Alpha"),
        (regex("", r"\X"), r"escape \\X"),
        (regex("", r"\<a"), r"escape \\<"),
        (regex("", r"\s\Z"), r"\\Z"),
        (regex("", "{{Infobox"), "no count"),
        (regex("", "[a-z--b]"), "subtraction"),
        (regex("", "[a&&]"), "&&"),
        (regex("", "a # b", "x"), "flag x"),
        (regex("", "(" * 500 + ")" * 500), "nested"),
        (regex("", r"[a\W]" * 100), "negations"),
        (replace("", r"a\Z", ""), "in REPLACE"),
        (replace("", "(a)", r"\1"), r"has \\1"),
        (replace("", "a", "US$"), r"has \$"),
        (replace("", "a", "${none}"), r"has \$\{none"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_gnce_cannot_run_is_refused_by_name(expression, name):
    with pytest.raises(QueryError, match=name):
        evaluate(call("COALESCE", TRUE, expression))
