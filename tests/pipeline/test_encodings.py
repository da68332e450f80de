"""Text is decoded as it says or as the user says, and never by a guess."""

import gzip

import pytest

from gnce import GnceError
from gnce.cli import main
from gnce.workload.files import read_workload
from tests.graph_files import FORMATS, ntriples


def cities(*names):
    return [(f"<urn:s{number}>", "<urn:name>", f'"{name}"') for number, name in enumerate(names)]


@pytest.mark.parametrize("kind", FORMATS)
def test_another_encoding_is_an_error_with_its_line_until_it_is_named(triples_of, kind):
    triples = cities("Bern", "Basel", "Москва")
    text = FORMATS[kind](triples)
    line = text.partition("Москва")[0].count("\n") + 1
    with pytest.raises(GnceError, match=rf"cities\.{kind} is not UTF-8 in line {line}\..*ingest\.encoding"):
        triples_of(f"cities.{kind}", text.encode("cp1251"))
    assert triples_of(f"cities.{kind}", text.encode("cp1251"), encoding="cp1251") == set(triples)


@pytest.mark.parametrize(("good", "bad"), [(1, 2), (100, 1)])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_mixed_encodings_are_an_error_whichever_has_more_lines(triples_of, good, bad, pack):
    content = ntriples(cities(*["Zürich"] * good)).encode() + ntriples(cities(*["Köln"] * bad)).encode("latin-1")
    with pytest.raises(GnceError, match=rf"is not UTF-8 in line {good + 1}\."):
        triples_of("mixed.nt", pack(content))


def test_one_file_among_many_is_named(triples_of, tmp_path):
    (folder := tmp_path / "many").mkdir()
    for number in range(30):
        (folder / f"{number}.nt").write_text(ntriples(cities("Bern", "Köln")), "latin-1" if number == 7 else "utf-8")
    with pytest.raises(GnceError, match=r"/7\.nt is not UTF-8 in line 2\."):
        triples_of(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_byte_order_mark_outranks_the_setting(triples_of, encoding):
    content = ("\ufeff" + ntriples(cities("Zürich"))).encode(encoding)
    assert triples_of("marked.nt", content, encoding="cp1251") == set(cities("Zürich"))


@pytest.mark.parametrize(
    ("declared", "written"),
    [("windows-1251", "cp1251"), ("UTF-16", "utf-16-le"), ("UTF-16", "utf-16-be"), ("UTF-16", "utf-8")],
)
def test_an_xml_declaration_names_the_encoding(triples_of, declared, written):
    text = FORMATS["rdf"](cities("Москва")).replace("?>", f' encoding="{declared}"?>')
    assert triples_of("cities.rdf", text.encode(written)) == set(cities("Москва"))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_with_no_mark_must_be_named(triples_of, encoding):
    content = ntriples(cities("Bern")).encode(encoding)
    with pytest.raises(GnceError, match=r"line 1\. It may be UTF-16.*ingest\.encoding"):
        triples_of("wide.nt", content)
    assert triples_of("wide.nt", content, encoding=encoding) == set(cities("Bern"))


def test_a_query_typed_in_another_encoding_is_refused(released, capsys):
    query = b'SELECT * { ?s ?p "K\xf6ln" }'.decode(errors="surrogateescape")
    with pytest.raises(SystemExit, match="2"):
        main(["count", "--workdir", str(released), query])
    assert "not UTF-8" in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("encoding", "bad"), [("utf-8", b"\xe9 "), ("utf-8", b"\xc3"), ("utf-16-be", b"\xdc\0\0a")])
def test_the_line_is_counted_across_blocks(tmp_path, monkeypatch, ending, encoding, bad):
    monkeypatch.setattr("gnce.rdf.files._BUFFER", 37)
    (tmp_path / "log").write_bytes(("\ufeff" + f"ASK {{ ?s ?p 'ĊЖ€' }}{ending}" * 50).encode(encoding) + bad)
    with pytest.raises(GnceError, match=r"in line 51\. Save it as UTF-8"):
        read_workload(tmp_path / "log")
