import gzip

import pytest

from gnce import GnceError
from gnce.rdf.terms import RDF
from gnce.sparql.complete import outline
from gnce.sparql.parsing import parse_query
from gnce.sparql.workloads import read_workload
from tests.graph_files import read_graph

_ENTITIES = '<!ENTITY e0 "aaaaaaaaaa">' + "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
_XML = f'<rdf:RDF xmlns:rdf="{RDF}" xmlns:e="urn:"><rdf:Description><e:p>%s</e:p></rdf:Description></rdf:RDF>'
PAST_A_LIMIT = {
    "characters": ("query", lambda: "ASK { ?s ?p '" + "a" * 1_000_000 + "' }", "limit is 1,000,000"),
    "tokens": ("query", lambda: "ASK { " + "?s ?p ?o . " * 80_000 + "}", "20,000 tokens"),
    "open strings": ("query", lambda: "ASK { " + '\\"' * 400_000, "syntax error|tokens"),
    "open IRIs": ("query", lambda: "ASK { " + "<a" * 400_000, "syntax error|tokens"),
    "one name": ("query", lambda: "ASK { " + "a." * 400_000, "syntax error|tokens"),
    "patterns": ("query", lambda: "SELECT * { " + "?s ?p ?o . " * 65 + "}", "limit is 64"),
    "nesting": ("query", lambda: "ASK { FILTER" + "(" * 400_000, "limit of 100"),
    "a line": ("graph", lambda: gzip.compress(b"<urn:s> <urn:p> '" + b"a" * (1 << 25), 1), "line longer than"),
    "a Turtle literal": ("graph", lambda: "@prefix : <urn:> . :s :p '" + "a" * (1 << 25) + "' .", "cannot be read"),
    "JSON nesting": ("graph", lambda: '{"urn:p":' * 100_000 + "1" + "}" * 100_000, "more than 100 deep"),
    "XML entities": ("graph", lambda: f"<!DOCTYPE r [{_ENTITIES}]>" + _XML % "&e9;", "entit"),
    "XML entities, unused": ("graph", lambda: f"<!DOCTYPE r [{_ENTITIES}]>" + _XML % "", "entit"),
    "a workload": ("workload", lambda: gzip.compress(b" " * (1 << 24)) * 70, "more than the limit of"),
}
READERS = {"query": lambda path: parse_query(path.read_text()), "graph": read_graph, "workload": read_workload}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused(tmp_path, limit, monkeypatch):
    monkeypatch.setattr("gnce.rdf.files.MAX_TEXT_BYTES", 1 << 22)
    reader, make, message = PAST_A_LIMIT[limit]
    content = make()
    (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(GnceError, match=message):
        READERS[reader](tmp_path / "input")


def test_input_at_the_limits_is_taken():
    assert len(parse_query("ASK { " + "?s ?p [] . " * 64 + "}").patterns) == 64
    assert len(outline("ASK { " + "?s ?p ?o . " * 900 + "}").blocks[0].atoms) == 3 * 900
    for opening, middle, closing in (
        ("{", "?s ?p ?o", "}"),
        ("?s ?p ?o OPTIONAL {", "", "}"),
        ("FILTER EXISTS {", "?s ?p ?o", "}"),
    ):
        assert outline("ASK {" + opening * 99 + middle + closing * 99 + "}").blocks
    assert outline("ASK { ?s ?p ?o FILTER" + "(" * 99 + "?o" + ")" * 99 + "}").blocks
