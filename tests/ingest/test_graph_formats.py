import gzip
import json

import pytest

from gnce import GnceError
from gnce.ingest.listing import list_entries
from gnce.rdf.terms import RDF, RDF_TYPE, XSD
from tests.graph_files import ENCODINGS, FORMATS, canonical, ntriples

OBJECTS = [
    '"café, €; \\"q\\"\\n\\\\"',
    '"x"@en-gb',
    f'"1"^^<{XSD}integer>',
    f'"01"^^<{XSD}integer>',
    '""',
    "_:b",
    "<urn:é>",
]
TRIPLES = [("<http://example.org/s>", "<http://example.org/p>", term) for term in OBJECTS]
TRIPLES += [("_:b", "<http://example.org/q>", "_:c"), ("_:c", "<http://example.org/q>", "<http://example.org/s>")]
NAMES = {("<Ada>", "<knows>", r"<Bob\u0020Ray>"), ("</m/01>", "<born_in>", "<Köln>")}
XML = f'<rdf:RDF xmlns:rdf="{RDF}" xmlns:e="urn:"><rdf:Description rdf:about="urn:a"><e:p>%s</e:p></rdf:Description>'


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_in_every_encoding_under_any_name_gives_the_same_triples(read, kind):
    for encoding, encode in ENCODINGS.items():
        given = encoding if encoding == "cp1252" else None
        for name in (f"a é.{kind}", f"A.{kind.upper()}.GZ", "graph", "wrong.nt", "wrong.ttl", "wrong.csv"):
            found = read(encode(FORMATS[kind](TRIPLES)), name, encoding=given)
            assert (canonical(found.triples), found.rejected) == (canonical(TRIPLES), []), (encoding, name)


@pytest.mark.parametrize("kind", ["ttl", "trig", "rdf", "jsonld"])
def test_a_cut_off_document_is_an_error_wherever_it_is_cut(read, kind):
    text = FORMATS[kind]([(f"<urn:s{n // 9}>", "<urn:p>", f'"{n}"') for n in range(90)])
    for end in range(len(text) - 5, len(text) // 2, -97):
        with pytest.raises(GnceError, match="cannot be read as"):
            read(text[:end].rstrip(". \n"), f"graph.{kind}")


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", "zstd"])
def test_a_cut_off_archive_is_an_error_and_joined_ones_are_read_whole(read, compression):
    parts = [
        ENCODINGS[compression](ntriples((f"<urn:{n}>", "<urn:p>", f'"{k}"') for n in range(20_000))) for k in (1, 2)
    ]
    assert len(read(b"".join(parts)).triples) == 40_000
    with pytest.raises(GnceError, match=f"cut-off or damaged {compression}"):
        read(b"".join(parts)[:-30])


@pytest.mark.parametrize(
    "content",
    [
        "Ada\tknows\tBob Ray\n\n/m/01\tborn_in\tKöln",
        "2\nAda\tknows\tBob Ray\t\n# a, note, here\n/m/01\tborn_in\tKöln\n",
        '"head"\t"relation"\t"tail"\n"Ada"\t"knows"\t"Bob Ray"\n"/m/01"\t"born_in"\t"Köln"\n',
        'sep=,\nsubject,predicate,object\nAda, knows, "Bob Ray"\n,,\n/m/01,born_in,Köln\nsubject,predicate,object\n',
        "id;Object;Subject;Predicate\n1;Bob Ray;Ada;knows\n2;Köln;/m/01;born_in\n",
        "source,target,edge_type\nAda,Bob Ray,knows\n/m/01,Köln,born_in\n",
    ],
)
def test_bare_names_are_read_with_or_without_a_title_and_a_header(read, content):
    found = read(content, "train.txt")
    assert (found.triples, found.rejected) == (NAMES, [])


def test_settings_name_the_columns_and_a_doubtful_header_is_reported(read):
    wide = "wer,wen,wie,wann\nAda,Bob Ray,knows,1\n/m/01,Köln,born_in,2\n"
    assert read(wide, columns="wer,wie,wen").triples == NAMES
    with pytest.raises(GnceError, match=r"ingest\.columns"):
        read(wide)
    doubtful = "wer,wie,wen\n" + "".join(f"a{n},p,b\n" for n in range(20))
    assert "ingest.header" in read(doubtful).notices
    assert [len(read(doubtful, header=header).triples) for header in (True, False)] == [20, 21]


def test_a_bad_row_is_rejected_under_its_line_number(read):
    found = read('a,p,"two\nlines"\nb,p,c\nb,p\nb,,c\n<urn:a>,<urn:p>,bare\n<urn:a> <urn:b>,<urn:p>,<urn:c>\nd,p,e\n')
    assert (len(found.triples), found.rejected) == (3, [4, 5, 6, 7])


def test_g_care_has_vertices_labels_and_edges(read):
    types = {(f"<gcare:v{v}>", RDF_TYPE, f"<gcare:c{c}>") for v, c in ((0, 0), (1, 3), (1, 4))}
    found = read("t # 1\nv 0\nv 1 3 4\ne 0 1 7\ne 0 x 1\n")
    assert (found.triples, len(found.rejected)) == (types | {("<gcare:v0>", "<gcare:e7>", "<gcare:v1>")}, 1)


@pytest.mark.parametrize(
    "content",
    [
        "<urn:a> <urn:p> <urn:0> .\n<urn:a> <urn:p> <urn:1> <urn:g> .\n<urn:a> <urn:p> <urn:2> <urn:h> . # note",
        "@prefix : <urn:> . :a :p :0 . :g { :a :p :1 } :h { :a :p :2 }",
        json.dumps(
            [{"@id": "urn:a", "urn:p": {"@id": "urn:0"}}]
            + [
                {"@id": f"urn:{g}", "@graph": [{"@id": "urn:a", "urn:p": {"@id": f"urn:{n}"}}]}
                for n, g in ((1, "g"), (2, "h"))
            ]
        ),
    ],
)
def test_named_graphs_merge_unless_some_are_picked(read, content):
    for graphs, objects in (([], "012"), ("urn:g", "1"), ("default,<urn:h>", "02")):
        assert {triple[2] for triple in read(content, graphs=graphs).triples} == {f"<urn:{n}>" for n in objects}


def test_anonymous_nodes_get_the_same_labels_every_time(read):
    text = "@prefix : <urn:> . :a :p [ :q ( 1 2 ) ], [], _:b1 ."
    assert read(text).triples == read(text).triples
    assert len({node for triple in read(text).triples for node in triple if node[0] == "_"}) == 5


@pytest.mark.parametrize("kind", FORMATS)
def test_a_file_longer_than_its_sample_is_told_by_its_start(read, kind):
    triples = {(f"<urn:s{n // 3}>", "<urn:p>", f'"{n:0300}"') for n in range(1000)}
    assert read(FORMATS[kind](triples)).triples == triples


@pytest.mark.parametrize(
    "bad", ["<urn:a> <urn:p> <urn:o>", '<urn:a> <urn:p> "open .', "<urn:a> <urn:p> <urn:o", "text"]
)
def test_a_bad_line_does_not_make_turtle_of_n_triples(read, bad):
    good = ntriples((f"<urn:s{n}>", "<urn:p>", f"<urn:{n:0300}>") for n in range(500))
    found = read(f"{good}{bad}\n{good}")
    assert (len(found.triples), found.rejected) == (500, [501])


def test_turtle_whose_sample_ends_within_a_literal_is_turtle(read):
    assert len(read('<urn:a> <urn:p> 1; <urn:q> """' + "line\n" * 60_000 + '""" .').triples) == 2


def test_json_ld_keys_that_are_no_iris_say_nothing_and_are_named(read):
    found = read('{"@graph": [{"@id": "urn:a", "p": 1.5, "x": 2}], "@context": {"p": "urn:p"}}')
    assert (len(found.triples), "['x']" in found.notices) == (1, True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n<!DOCTYPE html><html>404</html>", "an HTML page"),
        (gzip.compress(b"<html>\n<body>Bad gateway"), "an HTML page"),
        ('<?xml version="1.0"?><Error><Code>NoSuchKey</Code></Error>', "not RDF/XML"),
        ("t # 1\nv 0\nv 1\nt # 2\nv 0", "a second G-CARE graph"),
        (b"7z\xbc\xaf\x27\x1c", "Unpack it"),
        (b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml", "Save its sheet as CSV"),
        (b"$HDT\x01<http://purl.org/HDT/hdt#HDTv1>\n<urn:a> <urn:b> <urn:c> .\n", "is HDT"),
        ('{"error": "not found", "status": 404}', "JSON, but not JSON-LD"),
        ('{"type":"node","id":"0"}\n{"type":"relationship","id":"1"}\n', "an export of Neo4j"),
        (f'<Ontology xmlns="urn:owl" xmlns:rdf="{RDF}">\n<Prefix name="" IRI="urn:a"/></Ontology>', "OWL/XML"),
        ("personId:ID,name,:LABEL\n1,Ada,Person\n", "the nodes of a property graph"),
        ("0\tash, elm, oak\n1\tfir, yew, box\n", "fewer than three columns"),
        (bytes(range(256)), "no format that gnce knows"),
        ('{"@context": "http://127.0.0.1:9/context", "@id": "urn:a", "p": 1}', "fetches nothing"),
        ('<!DOCTYPE r [<!ENTITY x SYSTEM "other.txt">]>' + XML % "&x;" + "</rdf:RDF>", "fetches nothing"),
        ("@prefix : <urn:> .\n:a :b :c .\n:a x:y :c .", "line 3"),
        ('a,p,b\nc,p,"open\nd,p,e\n', "line 2, is not valid CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_no_graph_is_named(read, content, message):
    with pytest.raises(GnceError, match=message):
        read(content)


def test_a_folder_or_a_glob_gives_its_graph_files_and_says_what_it_skips(tmp_path, caplog):
    folder = tmp_path / "my [graphs]"
    caplog.set_level("INFO", "gnce")
    for name in (
        "a.nt",
        "more/readme-links.nt",
        "README",
        "a.nt.sha256",
        "MD5SUMS",
        ".hidden",
        "_SUCCESS",
        "_b.nt",
        "w/workdir.json",
        "w/x.nt",
    ):
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_text("x")
    assert [entry.name for entry in list_entries(str(folder))] == [
        f"{folder}/_b.nt",
        f"{folder}/a.nt",
        f"{folder}/more/readme-links.nt",
    ]
    assert len(caplog.messages) == 4
    assert [entry.name for entry in list_entries(f"{folder}/a.*")] == [f"{folder}/a.nt"]
    with pytest.raises(GnceError, match="no graph file"):
        list_entries(f"{folder}/*.ttl")


def test_of_a_folder_from_databricks_only_the_committed_parts_are_read(tmp_path):
    old, failed, kept, open_ = (f"part-0000{n}-tid-{write}-a-c000.csv" for n, write in enumerate((1, 2, 2, 3)))
    for name in (old, failed, kept, open_, "_started_2", "_started_3"):
        (tmp_path / name).write_text("x")
    (tmp_path / "_committed_2").write_text(json.dumps({"added": [kept], "removed": [old]}))
    for name in (str(tmp_path), f"{tmp_path}/part-*"):
        assert [entry.name for entry in list_entries(name)] == [f"{tmp_path}/{kept}"]
