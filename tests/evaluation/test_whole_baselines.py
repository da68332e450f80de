import numpy as np
import pytest

import gnce
from gnce.config.baselines import Options
from gnce.evaluation.baselines.constants import Constants
from gnce.evaluation.comparison import try_out
from gnce.evaluation.labelled import LabelledWorkload
from gnce.execute.graph import Graph
from gnce.sparql.parsing import parse_any
from gnce.studies.study import Study, with_basic_patterns
from tests.helpers import PREFIX
from tests.plain_graph import plain_graph

FILTERED = PREFIX + "SELECT ?paper { ?paper :year ?year FILTER(?year > 2000) } OFFSET 2 LIMIT 5"


@pytest.fixture(scope="module")
def constants():
    """:p has 60 triples, of 30 subjects and 6 objects. :q has one triple for each of 10 of those subjects."""
    triples = {(f"<urn:s{n // 2}>", "<urn:p>", f"<urn:o{n % 6}>") for n in range(60)}
    plain = plain_graph(triples | {(f"<urn:s{n}>", "<urn:q>", f"<urn:o{n}>") for n in range(10)})
    return Constants(Graph(plain.dictionary, plain.statistics, plain.index, plain.degrees), Options(), {}, {"": "urn:"})


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("* { ?s :p ?o FILTER(?o > 1) }", 60 / 3),
        ("* { ?s :p ?o FILTER(?o IN (:o1, :o2)) }", 60 * 2 / 6),
        ("* { ?s :p ?o FILTER(?o > 1 || ?o != :o1) }", 60 * (1 - 2 / 3 / 6)),
        ("* { ?s :p ?o OPTIONAL { ?s :q ?x } }", 60),
        ("* { ?s :q ?x OPTIONAL { ?s :p ?o } }", 10 * 60 / 30),
        ("* { ?s :p ?o MINUS { ?s :q ?x } }", 60 * 2 / 3),
        ("* { ?s :p ?o MINUS { ?a :q ?b } }", 60),
        ("* { ?s :p ?o FILTER EXISTS { ?s :q ?x } }", 60 / 3),
        ("* { { ?s :p ?o } UNION { ?s :q|:none ?o } }", 70),
        ("* { VALUES ?s { :s1 :s2 } ?s :p ?o }", 4),
        ("* { :s1 :p* ?o }", 2 * 3 + 1),
        ("DISTINCT ?o { ?s :p ?o }", 6),
        ("?s { ?s :p ?o } GROUP BY ?s HAVING(COUNT(*) > 1) OFFSET 3", 30 / 3 - 3),
        ("(COUNT(*) AS ?n) { ?s :none ?o }", 1),
    ],
)
def test_constants_follows_its_formulas(constants, query, rows):
    assert constants.estimate(f"SELECT {query}", rows=True).value == pytest.approx(rows)


def test_a_whole_query_is_answered_or_counted_as_unsupported(released):
    queries = [parse_any(text, rows=True) for text in (FILTERED, "ASK { SERVICE <urn:elsewhere> { ?s ?p ?o } }")]
    for name in ("gnce", "probe_alone", "constants", "independence", "wanderjoin_constant_first"):
        estimator = gnce.load(released) if name == "gnce" else gnce.load_baseline(released, name)
        trial, takes_it = (
            try_out(estimator, queries, np.full(2, 1e-4), rows=True),
            name in ("gnce", "probe_alone", "constants"),
        )
        assert (trial.values.tolist(), trial.outcomes.tolist()) == (([5, 1], [0, 1]) if takes_it else ([1, 1], [1, 1]))


def test_a_study_of_basic_patterns_leaves_the_others_out():
    whole, basic = parse_any(FILTERED), parse_any("ASK { ?s ?p ?o }")
    only_whole = {"whole": LabelledWorkload([whole], np.array([1.0]), [None])}
    mixed = LabelledWorkload([whole, basic], np.array([1.0, 2.0]), ["a", "b"])
    study = with_basic_patterns(Study(None, None, only_whole | {"mixed": mixed}, None))
    queries, counts, shapes = study.pooled()
    assert (list(study.workloads), queries, counts.tolist(), shapes) == (["mixed"], [basic], [2.0], ["b"])
    with pytest.raises(gnce.GnceError, match="basic graph patterns"):
        with_basic_patterns(Study(None, None, only_whole, None))
