import os
from collections import Counter

import pyoxigraph
import pytest

from gnce.sparql.parsing import parse_whole
from gnce.sparql.writer import write_expression, write_path, write_query, write_tersely
from tests.sparql.oracles import assert_written_back, oxigraph_takes
from tests.sparql.random_queries import random_query

ROUNDS = int(os.environ.get("GNCE_FUZZ_ROUNDS", 200))
DATA = "PREFIX : <urn:> :n1 :p :n2, 1 ; :q :n1 ; a :n2 . :n2 :p :n1 ; :q 'x' ; :r :n3 . :n3 :q 2.5 ; :p :n3 ."


def solutions(text):
    store = pyoxigraph.Store()
    store.load(DATA, pyoxigraph.RdfFormat.TURTLE)
    result = store.query(text)
    names = sorted(variable.value for variable in result.variables)
    return Counter(tuple((name, str(row[name])) for name in names if row[name] is not None) for row in result)


def test_a_written_query_is_valid_and_parses_to_the_same_tree():
    for seed in range(2 * ROUNDS):
        text = random_query(seed)
        assert_written_back(text)
        assert oxigraph_takes(write_query(parse_whole(text))), text


def test_a_written_query_has_the_same_results():
    with_rows = 0
    for text in (random_query(seed, depth=1) for seed in range(3 * ROUNDS)):
        if (query := parse_whole(text)).form == "SELECT":
            expected = solutions(text)
            assert solutions(write_query(query)) == expected, text
            with_rows += bool(expected)
    assert with_rows > ROUNDS / 2


@pytest.mark.parametrize(
    "text",
    [
        "BASE <urn:a/> SELECT * FROM <g> FROM NAMED <h> { SERVICE SILENT ?s { ?a ?b ?c } BIND(URI('x') AS ?i) }",
        "CONSTRUCT WHERE { ?a <urn:p> [] }",
        "CONSTRUCT { _:a <urn:p> ?b } { _:a <urn:q> ?b }",
        "DESCRIBE <urn:a>",
        "DESCRIBE * { VALUES () { () } }",
        "SELECT (<urn:f>(DISTINCT ?a, 1) AS ?n) { ?a !() ?b FILTER(- 1 - -1 - (2 - 3) = (1 < 2)) }",
    ],
)
def test_the_rest_of_the_grammar_is_written_back(text):
    assert_written_back(text)


def test_variables_that_cannot_be_written_get_names_and_hidden_ones_stay_hidden():
    query = parse_whole([("?b0", "_:p", "?odd-name"), ("?odd-name", "_:p", "_:o")])
    assert write_query(query) == "SELECT ?b0 ?b2 WHERE { ?b0 ?b1 ?b2 . ?b2 ?b1 _:b0 . }"
    assert solutions(write_query(parse_whole([("<urn:n3>", "_:p", "_:o")]))) == {(): 2}


def test_pieces_are_written_alone():
    where = parse_whole("ASK { OPTIONAL { ?a (<p>|^<q>)+ 'x' } FILTER(!(?a<1 || ?a IN (2))) }").select.where
    assert write_tersely(where.parts[0].group) == '{ ?a (<p>|^<q>)+ "x" }'
    assert write_path(where.parts[0].group.parts[0].predicate) == "(<p>|^<q>)+"
    assert write_expression(where.filters[0]) == "!(?a < 1 || ?a IN (2))"
