"""Tables that keep an object's datatype, language and kind, or a triple's graph, in columns of their own."""

import csv
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pyoxigraph as oxigraph
import pytest
from deltalake import DeltaTable, write_deltalake

from gnce import GnceError
from gnce.cli import main
from gnce.config.settings import IngestSettings
from gnce.pipeline.sources import find_sources
from gnce.pipeline.stages.ingest import IngestStage
from gnce.rdf.terms import RDF, XSD
from tests.graph_files import canonical

E = "http://e.org/"
TURTLE = rf"""@prefix : <{E}> . @prefix xsd: <{XSD}> .
:a :knows :b, _:x . _:x :knows :a . :b :knows <urn:c>, <mailto:c@e.org>, :c, :d, :e, :f, :g, :h, :i, :j, :k, :l .
:a :age 36, "036"^^xsd:int ; :born "1990-01-02"^^xsd:date ; :name "Ada"@en, "Ada"@de-ch, "Ada" .
:a :note "_:x", "", ""@en, "{E}b", "<b>", " padded ", "NULL" .
:a :note "\"Hi\"", "a, \"b\"\tc", "two\nlines\r\n", "a\\n\u001e\u001f" .
"""
QUADS = list(oxigraph.parse(TURTLE, oxigraph.RdfFormat.TURTLE))
EXPECTED = canonical((str(quad.subject), str(quad.predicate), str(quad.object)) for quad in QUADS)
KINDS = {oxigraph.NamedNode: "iri", oxigraph.BlankNode: "bnode", oxigraph.Literal: "literal"}


def row_of(quad):
    term, is_literal = quad.object, isinstance(quad.object, oxigraph.Literal)
    cells = [str(own) if isinstance(own, oxigraph.BlankNode) else own.value for own in quad.triple]
    return [*cells, *((term.datatype.value, term.language) if is_literal else (None, None)), KINDS[type(term)]]


ROWS = list(map(row_of, QUADS))
TABLE = pa.table(list(zip(*ROWS, strict=True)), ["subject", "predicate", "object", "datatype", "language", "kind"])


def written(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue()


def short(datatype):
    """As rdflib has it, where a string has none."""
    return None if datatype in (None, f"{XSD}string", f"{RDF}langString") else datatype.replace(XSD, "xsd:")


FILES = {
    "well-known names": (["subject,predicate,object,datatype,language"], lambda row: row[:5], {}),
    "a kind": (["s,p,o,type,xml:lang,datatype"], lambda row: [*row[:3], row[5], row[4], short(row[3])], {}),
    "true or false": (
        ["Subject,Predicate,Object,is_literal,Object_Lang,Object_Datatype"],
        lambda row: [*row[:3], row[5] == "literal", row[4], short(row[3])],
        {},
    ),
    "one column for all": (
        ["subject,predicate,object,datatype"],
        lambda row: [*row[:3], f"@{row[4]}" if row[4] else row[3] or row[5]],
        {},
    ),
    "literals apart": (
        ["subject,predicate,object,value,datatype,language"],
        lambda row: [*row[:2], *((None, row[2]) if row[3] else (row[2], None)), short(row[3]), row[4]],
        {},
    ),
    "other names": (
        ["wer,wie,was,Typ,Sprache,Art"],
        list,
        {"columns": "1,2,3", "datatype_column": "Typ", "language_column": "sprache", "kind_column": "Art"},
    ),
    "positions": ([], lambda row: row[:5], {"columns": "1,2,3", "datatype_column": 4, "language_column": 5}),
}


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize("form", FILES)
def test_a_text_table_gives_the_triples_of_its_turtle(triples_of, form, delimiter):
    header, cells, settings = FILES[form]
    text = written([*(line.split(",") for line in header), *map(cells, ROWS)], delimiter=delimiter)
    assert canonical(triples_of("table", text, max_rejected_share=0, **settings)) == EXPECTED


@pytest.mark.parametrize("form", ["parquet", "delta", "table", "frame"])
def test_a_table_that_spark_reads_gives_them_too(triples_of, spark, tmp_path, form):
    graph = tmp_path / "graph"
    if form == "parquet":
        pq.write_table(TABLE, graph)
    elif form == "delta":
        write_deltalake(graph, TABLE.drop_columns("kind"), partition_by="language")
    else:
        graph = spark.createDataFrame(TABLE)
    if form == "table":
        graph.createOrReplaceTempView("typed_triples")
        graph = "table:typed_triples"
    assert canonical(triples_of(graph, spark=spark, max_rejected_share=0)) == EXPECTED


def test_a_null_object_is_no_empty_literal(triples_of, spark):
    rows = [(f"{E}a", f"{E}p", text) for text in ("", " ", None)]
    found = triples_of(spark.createDataFrame(rows, "s string, p string, o string"), max_rejected_share=0.5)
    assert {triple[2] for triple in found} == {'""', '" "'}


def test_a_preview_of_parquet_shows_the_types(tmp_path, capsys):
    pq.write_table(TABLE.slice(ROWS.index(next(row for row in ROWS if row[2] == "36"))), tmp_path / "graph")
    main(["preview", str(tmp_path / "graph"), "--json"])
    assert json.loads(capsys.readouterr().out)["triples"][0][2] == f'"36"^^<{XSD}integer>'


def test_cells_that_are_terms_already_stay_so(triples_of):
    objects = {'"Ada"@en': "\ten", f'"1"^^<{XSD}int>': "xsd:int\t", '"Bo"': "\t", "<urn:b>": "\t"}
    text = "s\tp\to\tdatatype\tlang\n" + "".join(
        f"<urn:a>\t<urn:p>\t{term}\t{rest}\n" for term, rest in objects.items()
    )
    assert {triple[2] for triple in triples_of("table", text)} == set(objects)


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ("1,xsd:date,en,", "cannot have a language"),
        ("1,rdf:langString,,", "needs a language"),
        ("1,money,,", "is no datatype"),
        ("1,,en gb,", "is no language tag"),
        ("b,xsd:date,,iri", "is no literal"),
        ("b0,,,bnode", "written as _:label"),
    ],
)
def test_cells_that_conflict_reject_their_row(triples_of, cells, reason):
    with pytest.raises(GnceError, match=f"line 3: [^:]*.*{reason}"):
        triples_of("table", f"s,p,o,datatype,lang,kind\na,p,b,,,iri\na,p,{cells}\n")


def test_columns_that_mean_something_else_are_left_alone(triples_of):
    edges = {("<a>", "<p>", "<b>"), ("<b>", "<p>", "<c>")}
    assert triples_of("classes", "subject,predicate,object,object_type\na,p,b,Drug\nb,p,c,Gene\n") == edges
    assert triples_of("neo4j", ":START_ID,:TYPE,:END_ID,language\na,p,b,en\nb,p,c,de\n") == edges
    with pytest.raises(GnceError, match=r"'b' is a subject too.*ingest\.language_column="):
        triples_of("facts", facts := "head,relation,tail,lang\na,p,b,en\nb,p,c,de\n")
    assert triples_of("facts", facts, language_column="") == edges
    with pytest.raises(GnceError, match=r"no column 'typ'.*ingest\.datatype_column"):
        triples_of("facts", facts, datatype_column="typ")


def test_a_column_of_classes_may_hold_mostly_entities(triples_of):
    text = "s,p,o,type\n" + "".join(f"a,p,{n},{'entity' if n else 'event'}\n" for n in range(50))
    assert triples_of("classes", text) == {("<a>", "<p>", f"<{n}>") for n in range(50)}


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        ("a,p,b,en\nb,p,a,de\nb,p,c,\n", "'b' is a subject too"),
        (f"{E}a,{E}p,{E}b,en\n{E}c,{E}p,{E}d,de\n", "looks like an IRI"),
        ("a,calls,b,Python\nc,calls,d,Java\n", "'Python' is no usual language tag"),
    ],
)
def test_a_language_makes_no_literals_of_what_may_be_nodes(triples_of, rows, doubt):
    with pytest.raises(GnceError, match=doubt):
        triples_of("facts", text := f"s,p,o,language\n{rows}")
    assert {triple[2][0] for triple in triples_of("facts", text, language_column="")} == {"<"}


def test_a_last_column_that_is_seldom_filled_is_still_a_column(triples_of):
    text = "source,target,relation,comment\n" + "".join(f"a{n},b,p,{'late' * (n == 4)}\n" for n in range(9))
    assert triples_of("edges", text) == {(f"<a{n}>", "<p>", "<b>") for n in range(9)}


def test_rows_may_have_lost_their_last_tabs(triples_of):
    text = "s\tp\to\tdatatype\tlanguage\na\tp\tb\na\tp\tc\na\tp\t3\txsd:int\n"
    assert {triple[2] for triple in triples_of("table", text)} == {"<b>", "<c>", f'"3"^^<{XSD}int>'}


def test_a_column_of_types_may_mix_kinds_and_datatypes(triples_of):
    text = "subject,predicate,object,object_type\na,p,3,int\na,p,Ada,string\na,p,b,entity\n"
    assert {triple[2] for triple in triples_of("table", text)} == {"<b>", '"Ada"', f'"3"^^<{XSD}int>'}


def test_graphs_are_picked_by_their_column(triples_of, spark):
    rows = [("a", "p", "0", None), ("a", "p", "1", "urn:g"), ("a", "p", "2", "<urn:h>")]
    text = written([("s", "p", "o", "graph"), *rows])
    for graphs, objects in (([], "012"), ("urn:g", "1"), ("default,urn:h", "02")):
        assert {triple[2] for triple in triples_of("quads", text, graphs=graphs)} == {f"<{n}>" for n in objects}
    frame = spark.createDataFrame(rows, "s string, p string, o string, origin string")
    with pytest.raises(GnceError, match=r"no column of graphs.*ingest\.graph_column"):
        triples_of(frame, graphs="urn:g")
    assert triples_of(frame, graphs="urn:g", graph_column="origin") == {("<a>", "<p>", "<1>")}


def written_as(form, table, path):
    if form == "csv":
        path.write_text(written([table.column_names, *(row.values() for row in table.to_pylist())]))
    elif form == "parquet":
        pq.write_table(table, path)
    elif form == "parts":
        pq.write_to_dataset(table, path, table.column_names[3:])
    else:
        write_deltalake(path, table.select([0, 1, 2]))
        write_deltalake(path, table, mode="append", schema_mode="merge")
        write_deltalake(path, table, mode="append")
        if form == "checkpoint":
            DeltaTable(path).create_checkpoint()
            for commit in sorted(path.glob("_delta_log/*.json"))[:-1]:
                commit.unlink()
    return path


@pytest.mark.parametrize("form", ["csv", "parquet", "parts", "delta", "checkpoint"])
@pytest.mark.parametrize("column", ["language", "comment"])
def test_an_old_directory_is_out_of_date_only_if_it_ignored_such_a_column(tmp_path, form, column):
    table = pa.table({"s": ["a"], "p": ["p"], "o": ["b"], column: ["en"]})
    [source] = find_sources(written_as(form, table, tmp_path / "graph"), settings := IngestSettings())
    released = [[source.stamp], settings, *["layouts 2"] * (form == "csv")]
    assert (IngestStage(settings, [source], None).depends_on(None) != released) == (column == "language")
