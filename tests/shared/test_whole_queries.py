"""Whole queries on the W3C's evaluation tests and on public benchmarks."""

import json
import re

import pytest
import rdflib

from gnce.execute.counting import count_rows
from gnce.logical_plan.lowering import lower
from gnce.sparql.parsing import parse_whole
from tests.graph_files import read_graph
from tests.plain_graph import plain_graph
from tests.shared.test_real_data import SHARED, records
from tests.shared.test_w3c import QT, cases, path_of

pytestmark = pytest.mark.shared
RS = rdflib.Namespace("http://www.w3.org/2001/sw/DataAccess/tests/result-set#")

# gnce has one merged graph, and these tests tell named graphs from each other or from the default one.
NEED_NAMED_GRAPHS = {
    *(f"graph/graph-{number:02}" for number in (2, *range(4, 12))),
    *(f"graph/graph-{name}" for name in ("empty", "empty-not-exist", "variable-join", "optional")),
    "aggregates/agg-empty-group-count-graph",
    "algebra/join-combo-2",
    "bindings/graph",
    "exists/exists03",
    "exists/exists-graph-variable",
    "property-path/path-ng-01",
    "property-path/pp06",
    "subquery/sq02",
    "subquery/sq04",
}


def expected_rows(path):
    """An ASK has one row if it is true. None for a result that is a graph."""
    text = path.read_text()
    if path.suffix == ".srx":
        return int("<boolean>true" in text) + len(re.findall(r"<result[ />]", text))
    if path.suffix == ".srj":
        result = json.loads(text)
        return int(result["boolean"]) if "boolean" in result else len(result["results"]["bindings"])
    result = rdflib.Graph().parse(path)
    if (None, rdflib.RDF.type, RS.ResultSet) not in result:
        return None
    return len(list(result.objects(None, RS.solution))) + sum(map(bool, result.objects(None, RS.boolean)))


def merged_graph(files):
    triples = set()
    for number, file in enumerate(files):
        own = read_graph(path_of(file), base=str(file)).triples
        triples |= {tuple(re.sub("^_:", f"_:f{number}", term) for term in triple) for triple in own}
    return plain_graph(triples or {("<urn:unused>", "<urn:unused>", "<urn:unused>")}).opened


def test_the_w3cs_evaluation_tests_have_the_expected_number_of_rows():
    wrong, tried = {}, 0
    for manifest, kind, action, result in cases("sparql/*/*"):
        if kind != "QueryEvaluationTest" or (expected := expected_rows(path_of(result))) is None:
            continue
        query = manifest.value(action, QT.query)
        graph = merged_graph([*manifest.objects(action, QT.data), *manifest.objects(action, QT.graphData)])
        count, tried = (
            count_rows(graph, lower(parse_whole(f"BASE <{query}> {path_of(query).read_text()}"), True)),
            tried + 1,
        )
        if count != expected:
            wrong[f"{path_of(result).parent.name}/{path_of(result).stem}"] = count, expected
    assert (wrong.keys(), tried > 400) == (NEED_NAMED_GRAPHS, True), wrong


@pytest.mark.parametrize(
    ("graph", "workload"), [("sp2bench/graph.nt.gz", "sp2bench/queries"), ("yeast/graph.txt.gz", "yeast/injective")]
)
def test_public_benchmarks_are_counted_exactly(graph, workload):
    opened, listed = (
        plain_graph(read_graph(SHARED / "public" / graph).triples).opened,
        records(SHARED / f"public/{workload}.jsonl.gz"),
    )
    assert [count_rows(opened, lower(parse_whole(row["query"]), True)) for row in listed] == [
        row["y"] for row in listed
    ]
