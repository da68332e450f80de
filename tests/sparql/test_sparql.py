import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gnce import QueryError
from gnce.bgp.counting.exact import Counter
from gnce.rdf.terms import XSD, canonical_term, iri, literal
from gnce.sparql.parsing import parse_query
from tests.helpers import PREFIX, oxigraph_store
from tests.sparql.oracles import assert_the_lanes_agree

NODES = ["?a", "$b", "?c1", "<urn:x>", "<http://e.org/é#y>", ":n", "p:a.b", "p:", "q:undeclared"]
LITERALS = ['"a b"', r'"\\u0041\t\""', '"x"@EN-gb', '"01"^^p:t', f'"s"^^<{XSD}string>', '"#"', "-1.50", "007", "1e3"]
NOISE = [*NODES, *LITERALS, *".;,{}[]()+*/^a\\'\"<\0", "FILTER", "true", "# }\n", "_:b", "+1", "LIMIT 1", "%41", ".5"]


@st.composite
def plain_queries(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    tokens = ["PREFIX", ":", "<urn:>", "prefix", "p:", "<http://p/#>", pick("SELECT", "select DISTINCT")]
    tokens += [pick("*", "?a $b"), pick("WHERE", ""), "{", pick(*NODES), pick(*NODES, "a"), pick(*NODES, *LITERALS)]
    for _ in range(draw(st.integers(0, 3))):
        separator = pick(".", ";", ",")
        tokens += [separator, *(pick(*NODES) for _ in range(",;.".index(separator))), pick(*NODES, *LITERALS)]
    tokens += [pick(".", ""), "}", pick("", "LIMIT 10")]
    for _ in range(pick(0, 0, 1, 1, 2)):
        place = draw(st.integers(0, len(tokens)))
        tokens[place : place + pick(0, 1)] = [pick(*NOISE, "")]
    return "".join(token + pick(" ", " ", " ", " ", " ", " ", " ", "\n\t", "\r\n", "") for token in tokens)


@settings(max_examples=500)
@given(plain_queries())
@example("PREFIX p: <urn:> SELECT * { p:p:a ?b . ?a ?b ?c }")
@example("PREFIX p: <urn:> SELECT * { ?a p:.5 ; p:-1.5 }")
def test_the_quick_lane_agrees_with_the_complete_parser_or_stands_back(text):
    assert_the_lanes_agree(text)


@pytest.mark.parametrize("term", NODES[:-1] + LITERALS)
def test_the_quick_lane_takes_plain_queries(term):
    text = f"PREFIX : <urn:> PREFIX p: <http://p/>\n# why\nSELECT ?s WHERE {{ ?s a {term} ; :q ?x, ?y . }} LIMIT 5"
    assert assert_the_lanes_agree(text)
    assert assert_the_lanes_agree(f"PREFIX : <urn:> SELECT * {{ # a\n ?s # b\n a {term} # c\n }} # d\n # e")


@pytest.mark.parametrize(
    "where",
    [
        "?p :author [ a :Professor ; :citizenOf :de ]",
        "?p :cites?q.?q <http://example.org/year>?y",
        "?p :cites/:author/^:faculty ?i",
        "{ ?p :year 2025 } { ?p :topic _:t . _:t :field $f }",
        "?p :title '''On databases, part 3'''@EN",
        '?w :name "Researcher \\u0031"^^<http://www.w3.org/2001/XMLSchema#string>',
    ],
)
def test_full_syntax_means_what_it_does_to_oxigraph(graph, triples, where):
    text = f"{PREFIX} SELECT * {{ {where} }}"
    count = Counter(graph.index, graph.statistics).count(graph.encode(text))
    assert count == len(list(oxigraph_store(triples).query(text)))


def test_the_complete_parser_keeps_terms_as_written():
    query = parse_query('BASE <http://b/c/> SELECT * { <../d#> ?p -1.50, +01, "a\tb\\\\u0041" }')
    assert query.atoms[0] == "<http://b/d#>"
    assert query.atoms[2::3] == [f'"-1.50"^^<{XSD}decimal>', f'"+01"^^<{XSD}integer>', '"a\tb\\\\u0041"']


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("SELECT * { ?a ?b ?c FILTER(?c < 3) }", "FILTER"),
        ("SELECT * { ?a ?b ?c OPTIONAL { ?c ?d ?e } }", "OPTIONAL"),
        ("SELECT * { { ?a ?b ?c } UNION { ?c ?d ?e } }", "UNION"),
        ("SELECT * { ?a ?b ?c MINUS { ?c ?d ?e } }", "MINUS"),
        ("SELECT * { GRAPH ?g { ?a ?b ?c } }", "GRAPH"),
        ("SELECT * { SERVICE <urn:s> { ?a ?b ?c } }", "SERVICE"),
        ("SELECT * { ?a ?b ?c BIND(1 AS ?d) }", "BIND"),
        ("SELECT * { ?a ?b ?c } VALUES ?a { <urn:a> }", "VALUES"),
        ("SELECT * FROM <urn:g> { ?a ?b ?c }", "FROM"),
        ("SELECT * { { SELECT ?a { ?a ?b ?c } } }", "subquery"),
        ("SELECT * { ?a <urn:p>+ ?c }", "operator +"),
        ("SELECT * { ?a <urn:p>|<urn:q> ?c }", "operator |"),
        ("SELECT * { ?a !<urn:p> ?c }", "operator !"),
        ("DESCRIBE <urn:a>", "DESCRIBE"),
        ("SELECT * { ?a ex:name ?c }", "'ex:' is not declared"),
        ("SELECT * {\n<urn:a-long-name> ?b ?c .\n  ?d ?e }", "syntax error in line 3, column 9"),
        ("", "syntax error"),
        ("SELECT * " + "{" * 500 + "}" * 500, "nested deeper than the limit"),
        ([("?a", "name", "?c")], "'name' is not a term"),
        ([("?a", "?b")], "not a triple pattern"),
        ([("?a", "?b", f"?c{n}") for n in range(65)], "more triple patterns than the limit"),
        (None, "not a query"),
    ],
)
def test_what_cannot_be_taken_is_named(text, named):
    with pytest.raises(QueryError, match=re.escape(named)):
        parse_query(text)


def test_modifiers_that_are_left_out_are_named():
    query = parse_query("SELECT DISTINCT ?a (COUNT(*) AS ?n) { ?a ?b ?c } GROUP BY ?a ORDER BY ?a LIMIT 1 OFFSET 2")
    assert query.left_out == ("DISTINCT", "GROUP BY", "LIMIT", "OFFSET")


@given(st.text())
def test_a_spelled_term_spells_to_itself_and_stays_one_term_in_a_query(text):
    for term in (literal(text), literal(text, "en"), iri("urn:" + text)):
        assert canonical_term(term) == term
        assert parse_query(f"SELECT * {{ ?s ?p {term} }}").atoms == ["?s", "?p", term]
