import gzip
import json

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnce import GnceError, QueryError
from gnce.ingest.formats.ntriples import parse_lines
from gnce.rdf.terms import XSD, literal
from gnce.workload.files import read_workload


def parsed(line):
    return parse_lines(pa.array([line.encode() if isinstance(line, str) else line])).to_pylist()


@pytest.mark.parametrize(
    ("written", "canonical"),
    [
        (f'"é"^^<{XSD}string>', '"é"'),
        (r'"\u00E9\t\u0022"', '"é\t\\""'),
        ('"x"@EN-US', '"x"@en-us'),
        (f'"01"^^<{XSD}integer>', f'"01"^^<{XSD}integer>'),
        (r"<urn:\u00E9>", "<urn:é>"),
    ],
)
def test_each_term_has_one_canonical_form(written, canonical):
    [row] = parsed(f"<urn:s>\t<urn:p> {written} .")
    assert (row["object"], row["problem"]) == (canonical, None)


@given(st.text(), st.sampled_from(["", "@en", "^^<urn:type>", f"^^<{XSD}string>"]))
def test_the_vectorised_lane_agrees_with_oxigraph(text, suffix):
    line = f"_:b1 <urn:p> {literal(text)}{suffix} ."
    assert parsed(line) == parsed(line + " # A comment sends the line to the other lane.")


@pytest.mark.parametrize(("written", "canonical"), [("<>", "<>"), ("<urn:a b>", r"<urn:a\u0020b>")])
def test_a_nonconforming_iri_is_kept_with_a_reason(written, canonical):
    [row] = parsed(f"{written} <urn:p> <urn:o> .")
    assert row["subject"] == canonical
    assert row["problem"]


@pytest.mark.parametrize(
    "line", ["<urn:s> <urn:p> <urn:o>", '"s" <urn:p> <urn:o> .', b'<urn:s> <urn:p> "\xe9" .', "<a <b> <c> <d> ."]
)
def test_an_unreadable_line_has_only_a_reason(line):
    [row] = parsed(line)
    assert row["subject"] is None
    assert row["problem"]


@pytest.mark.parametrize(
    "encode", [str.encode, lambda t: t.encode("utf-16"), lambda t: gzip.compress(t.encode("utf-8-sig"))]
)
def test_a_workload_keeps_its_good_lines_beside_the_bad(tmp_path, encode):
    records = [
        {"query": 'SELECT * { ?s ?p "é" }', "y": 2**70},
        {"triples": [["?s", "?p", '"é"']]},
        {"query": "nonsense"},
    ]
    (tmp_path / "w").write_bytes(encode("\r\n\r\n".join(json.dumps(record, ensure_ascii=False) for record in records)))
    first, second, third = read_workload(tmp_path / "w")
    assert first.query == second.query
    assert (first.count, second.count, third.line) == (2**70, None, 5)
    assert isinstance(third.query, QueryError)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "no queries"), (gzip.compress(b"{}" * 99)[:-9], "damaged gzip"), (b"\n\xe9", "line 2")],
    ids=["empty", "cut-off", "not UTF-8"],  # gzip's bytes hold the time, and every worker must see the same ids
)
def test_a_file_that_is_no_workload_is_refused(tmp_path, content, message):
    (tmp_path / "w").write_bytes(content)
    with pytest.raises(GnceError, match=message):
        read_workload(tmp_path / "w")
