from pathlib import Path
from urllib.request import url2pathname

import pytest
import rdflib

from gnce import GnceError, QueryError
from gnce.bgp.counting.exact import Counter
from tests.graph_files import canonical, read_graph
from tests.plain_graph import plain_graph
from tests.shared.test_real_data import SHARED
from tests.sparql.oracles import assert_written_back

pytestmark = pytest.mark.shared
MF = rdflib.Namespace("http://www.w3.org/2001/sw/DataAccess/tests/test-manifest#")
QT = rdflib.Namespace("http://www.w3.org/2001/sw/DataAccess/tests/test-query#")


def path_of(node):
    return Path(url2pathname(node.removeprefix("file://")))


def cases(pattern):
    for file in sorted((SHARED / "w3c").resolve().glob(f"{pattern}/manifest.ttl")):
        manifest = rdflib.Graph().parse(file)
        for test in manifest.items(next(manifest.objects(None, MF.entries))):
            kind = manifest.value(test, rdflib.RDF.type).partition("#")[2]
            yield manifest, kind, manifest.value(test, MF.action), manifest.value(test, MF.result)


def is_refused(path):
    try:
        found = read_graph(path, strict=True, base="http://example.org/")
    except GnceError:
        return True
    return bool(found.rejected or found.nonconforming)


@pytest.mark.parametrize(("suite", "size"), [("rdf-n-triples", 68), ("rdf-n-quads", 85), ("rdf-turtle", 300)])
def test_rdf_suites(suite, size):
    listed, wrong = list(cases(f"rdf/rdf11/{suite}")), []
    for _, kind, action, result in listed:
        path = path_of(action)
        if is_refused(path) != ("Negative" in kind):
            wrong.append(path.name)
        for strict in () if "Negative" in kind else (True, False):
            found = read_graph(
                path, strict=strict, base=f"https://w3c.github.io/rdf-tests/rdf/rdf11/{suite}/{path.name}"
            )
            expected = read_graph(
                path_of(result) if result else path,
                strict=True,
                base=None if result else f"https://w3c.github.io/rdf-tests/rdf/rdf11/{suite}/{path.name}",
            )
            if found.rejected or found.nonconforming or canonical(found.triples) != canonical(expected.triples):
                wrong.append((path.name, strict))
    print(suite, len(listed))
    assert (wrong, len(listed) >= size) == ([], True)


def test_basic_and_triple_match_queries_have_the_expected_number_of_solutions():
    listed = [*cases("sparql/sparql10/basic"), *cases("sparql/sparql10/triple-match")]
    for manifest, _, action, result in listed:
        graph = plain_graph(read_graph(path_of(manifest.value(action, QT.data))).triples)
        patterns, written = (
            graph.encode(path_of(manifest.value(action, QT.query)).read_text()),
            path_of(result).read_text(),
        )
        expected = written.count("<result>") + written.count("rs:solution")
        assert Counter(graph.index, graph.statistics, shares_work=False).count(patterns) == expected, result
    print(len(listed))
    assert len(listed) > 30


def test_sparql_syntax_suites():
    listed, wrong = list(cases("sparql/*/syntax-*")), []
    for _, kind, action, _ in listed:
        try:
            assert_written_back(path_of(action).read_text())
            wrong += [path_of(action).name] * ("Negative" in kind)
        except QueryError as error:
            wrong += [(path_of(action).name, str(error))] * ("Positive" in kind)
    print(len(listed))
    assert (wrong, len(listed)) == ([], 293)
