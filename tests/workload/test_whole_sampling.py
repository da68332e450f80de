from collections import Counter

import pytest

from gnce.execute.counting import count_rows
from gnce.execute.graph import Graph
from gnce.logical_plan.lowering import lower
from gnce.rdf.terms import XSD, literal
from gnce.sparql.parsing import parse_whole
from gnce.workload.whole.drawing import IDIOMS, WHOLE_SHAPES, draw_whole_query, training_text
from gnce.workload.whole.survey import Survey
from tests.helpers import PREFIX, oxigraph_store
from tests.plain_graph import plain_graph

AWKWARD = ['say "hi" \\ (a+b)* [x]', "line\nbreak?", "", "ünï^$ {1}|", "?v1 <urn:a>"]


def survey_of(triples):
    graph = plain_graph(triples)
    return Survey(Graph(graph.dictionary, graph.statistics, graph.index, graph.degrees))


def rows_by_shape(triples, draws):
    """Another engine parses each query, and gives its rows up to a thousand."""
    survey, store, rows = survey_of(triples), oxigraph_store(triples), {shape: [] for shape in WHOLE_SHAPES}
    texts = []
    for drawn in filter(None, (draw_whole_query(survey, 0, number) for number in range(draws))):
        texts.append(text := training_text(drawn.query))
        assert training_text(parse_whole(text, {})) == text
        rows[drawn.shape].append(sum(1 for _ in store.query(f"{text} LIMIT 1000")))
    return rows, " ".join(texts)


def test_every_operator_occurs_and_most_queries_have_rows(triples):
    rows, text = rows_by_shape(triples, 600)
    counts = [count for own in rows.values() for count in own]
    assert len(counts) == 600
    assert 0.04 < counts.count(0) / len(counts) < 0.18
    assert all({len(str(count)) for count in own} >= {1, 2, 3} for own in rows.values())
    words = "CONTAINS STRSTARTS REGEX LANG STRLEN OPTIONAL UNION VALUES BIND MINUS EXISTS BOUND DISTINCT HAVING LIMIT"
    assert [word for word in words.split() if word not in text.upper()] == []


def test_awkward_literals_dates_and_blank_nodes_give_valid_queries():
    triples = []
    for n in range(60):
        subject = f"_:b{n}" if n % 5 == 0 else f"<urn:s{n}>"
        triples += [
            (subject, "<urn:text>", literal(AWKWARD[n % 5] + "x" * (n % 3), language="de-at" if n % 2 else None)),
            (subject, "<urn:when>", literal(f"{1960 + n}-02-03T04:05:06Z", datatype=f"<{XSD}dateTime>")),
            (subject, "<urn:size>", literal(f"{n * n}")),
            (f"<urn:s{n // 2}>", "<urn:next>", subject),
        ]
    rows, text = rows_by_shape(triples, 400)
    assert "YEAR" in text and f"<{XSD}integer>(" in text
    assert all(sum(map(bool, rows[shape])) > 0.75 * len(rows[shape]) for shape in ("range", "text"))


@pytest.mark.parametrize("node", ["<urn:n{}>", "_:n{}"])
def test_a_graph_needs_no_literals(node):
    triples = [(node.format(n), f"<urn:p{n % 3}>", node.format(n * k % 41)) for n in range(90) for k in (2, 7)]
    rows, _ = rows_by_shape(triples, 160)
    assert {shape for shape, own in rows.items() if any(own)} >= set(WHOLE_SHAPES) - (
        {"range", "needle"} if "_" in node else set()  # They need a constant.
    )


@pytest.mark.parametrize("shape", IDIOMS)
def test_an_idiom_has_one_count_whatever_the_engine_and_the_order_of_triples(triples, shape):
    survey, store, counts = survey_of(triples), oxigraph_store(sorted(triples, reverse=True)), []
    for number in range(50):
        text = training_text(draw_whole_query(survey, 3, number, [shape]).query)
        counts.append(count_rows(survey.graph, lower(parse_whole(text, {}), True)))
        assert min(counts[-1], 3000) == sum(1 for _ in store.query(f"{text} LIMIT 3000")), text
    assert sum(map(bool, counts)) > len(counts) / 2


@pytest.mark.parametrize("term", ["<urn:a>", "_:a", '""'])
def test_one_triple_gives_valid_queries_or_none(term):
    rows, _ = rows_by_shape([("<urn:a>", "<urn:p>", term)], 150)
    assert any(rows["absence"] + rows["distinct"])


def test_a_draw_depends_on_the_seed_and_its_number_alone(triples):
    first, second = survey_of(triples), survey_of(triples)
    forward = [draw_whole_query(first, 5, number) for number in range(100)]
    assert forward[::-1] == [draw_whole_query(second, 5, number) for number in reversed(range(100))]
    assert max(Counter([*forward, *(draw_whole_query(first, 6, n) for n in range(100))]).values()) < 4


def test_the_stored_text_ignores_names_of_variables_and_the_slice_but_no_literal():
    texts = [
        "SELECT ?a { ?a :p ?b FILTER(?b < ?a || ?b > '?a') } ORDER BY ?b LIMIT 5",
        "SELECT ?y { ?y :p ?x FILTER(?x < ?y || ?x > '?a') }",
        "SELECT ?y { ?y :p ?x FILTER(?x < ?y || ?x > '?y') }",
    ]
    first, second, third = (training_text(parse_whole(PREFIX + text, {})) for text in texts)
    assert first == second != third
