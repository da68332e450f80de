"""A change that deletes triples is refused by name, and never read as triples to add."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from gnce import GnceError
from gnce.cli import main
from tests.graph_files import ntriples
from tests.runs import table_rows

LINES = ntriples((f"<urn:s{n}>", "<urn:p>", f"<urn:o{n}>") for n in range(50))
FEED = pa.table({"subject": ["a", "b"], "predicate": ["p", "p"], "object": ["c", "d"]}).append_column(
    "_change_type", [["insert", "delete"]]
)


def signed(sign):
    return "".join(f"{sign}{line}\n" for line in LINES.splitlines())


TEXTS = [
    ("SPARQL Update", f"DELETE DATA {{\n{LINES}}}\n"),
    ("SPARQL Update", f"# Tuesday\nPREFIX : <urn:>\ninsert data\n{{\n{LINES}}} ;\ndelete data {{\n{LINES}}}\n"),
    ("SPARQL Update", f"WITH <urn:g> DELETE {{\n{LINES}}} WHERE {{}}\n"),
    ("SPARQL Update", f"CLEAR GRAPH <urn:g> ;\nINSERT DATA {{\n{LINES}}}\n"),
    ("RDF Patch", signed("D ")),
    ("RDF Patch", f"H id <uuid:1> .\nTX .\n{signed('A ')}{signed('D ')}TC .\n"),
    ("RDF Patch", f'PA "e" "urn:" .\n{signed("D ")}'),
    ("RDF Patch", 'D <urn:a> <urn:p> "x y"@en.\n'),
    ("a diff", signed("+") + signed("-")),
    ("a diff", f"--- old.nt\n+++ new.nt\n@@ -1,51 +1,50 @@\n{signed(' ')}-<urn:a> <urn:p> <urn:b> .\n"),
]
TABLES = [
    "subject,predicate,object,_change_type,_commit_version\na,p,b,delete,3\n",
    "_change_type\tsubject\tpredicate\tobject\ninsert\ta\tp\tb\n",
    "a,p,b,update_preimage,3\na,p,c,update_postimage,3\n",
    "Op,s,p,o\nI,a,p,b\nD,a,p,c\n",
    "s,p,o,what\na,p,b,added\na,p,c,removed\n",
    "s,p,o,METADATA$ACTION\na,p,b,DELETE\n",
    "s,p,o,is_deleted\na,p,b,true\n",
    "s,p,o,deleted\na,p,b,no\na,p,c,yes\n",
    "s,p,o,deleted_at\na,p,b,\na,p,c,2024-01-01\n",
    *(
        f"s,p,o,{name}\n" + f"a,p,b,{usual}\n" * 2500 + f"a,p,c,{last}\n"
        for name, usual, last in (("op", "", "D"), ("is_deleted", "false", "true"), ("what", "insert", "delete"))
    ),
    "+\ta\tp\tb\n-\ta\tp\tc\n",
]


@pytest.mark.parametrize(("form", "text"), TEXTS, ids=range(len(TEXTS)))
def test_a_patch_is_refused_whatever_its_name_and_the_settings(triples_of, form, text):
    for name, settings in (
        ("change.nt", {}),
        ("change", {"columns": "2,3,4"}),
        ("change.ttl", {"skip_bad_statements": True, "max_rejected_share": 1}),
        ("change.csv", {"format": "ntriples"}),
    ):
        with pytest.raises(GnceError, match=f"{name} is {form}") as refused:
            triples_of(name, text, **settings)
        assert "ingest." not in str(refused.value)


@pytest.mark.parametrize("ending", [f"DELETE DATA {{\n{LINES}}}\n", "D <urn:a> <urn:p> <urn:b> .\n"])
@pytest.mark.parametrize("start", ["", "@prefix : <urn:> .\n"])
def test_a_patch_after_plain_triples_is_refused(triples_of, start, ending):
    with pytest.raises(GnceError, match=r"That is (SPARQL Update|RDF Patch)"):
        triples_of("joined", start + LINES * 10 + ending, skip_bad_statements=True)


@pytest.mark.parametrize("text", TABLES, ids=range(len(TABLES)))
def test_a_feed_in_text_is_refused_whatever_the_columns(triples_of, text):
    for settings in ({}, {"columns": "2,3,4" if text[0] in "_O+" else "1,2,3"}):
        with pytest.raises(GnceError, match="a change data feed") as refused:
            triples_of("feed.csv", text, **settings)
        assert "ingest." not in str(refused.value)


def test_a_feed_that_spark_reads_is_refused(triples_of, spark, tmp_path):
    pq.write_table(FEED, tmp_path / "feed.parquet")
    write_deltalake(tmp_path / "delta", FEED)
    for graph in (tmp_path / "feed.parquet", tmp_path / "delta", spark.createDataFrame(FEED)):
        with pytest.raises(GnceError, match="is a change data feed, by its column _change_type"):
            triples_of(graph, spark=spark, columns="subject,predicate,object")


def test_a_flag_that_spark_reads_counts_only_where_it_is_set(triples_of, spark):
    kept, columns = [(f"s{n}", "p", "o", False) for n in range(2500)], "s string, p string, o string, deleted boolean"
    assert triples_of(spark.createDataFrame(kept, columns)) == {(f"<s{n}>", "<p>", "<o>") for n in range(2500)}
    with pytest.raises(GnceError, match=r"marks the row 'gone.*as deleted"):
        triples_of(spark.createDataFrame([*kept, ("gone", "p", "o", True)], columns))


@pytest.mark.parametrize("flag", ["--add", "--remove"])
def test_an_update_takes_none_and_keeps_the_graph(released, tmp_path, flag, capsys):
    before = table_rows(released, "triples")
    for form, text in (TEXTS[0], TEXTS[4], ("a change data feed", TABLES[0])):
        (tmp_path / "change").write_text(text)
        with pytest.raises(SystemExit, match="2"):
            main(["update", "--workdir", str(released), flag, str(tmp_path / "change")])
        assert f"is {form}" in capsys.readouterr().err
    assert table_rows(released, "triples") == before


@pytest.mark.parametrize(
    "text",
    [
        "A knows D\nD knows A\n",
        "drop all things\nload the car\n",
        "s,p,o,action\na,p,b,inhibition\na,p,c,binding\n",
        "s,p,o,deleted,is_removed\na,p,b,false,0\na,p,c,No,\n",
        "s,p,o,status\na,p,b,created\na,p,c,updated\n",
        "s,p,o,added,deleted\na,p,b,30,1\na,p,c,7,12\n",
        "node1\tlabel\tnode2\taction\na\tp\tb\t\na\tp\tc\n",
        "s,p,o,grade\na,p,b,A\na,p,c,D\n",
        "subject,predicate,object\na,p,delete\nb,p,insert\n",
        '@prefix : <urn:> .\n:a :p 1, """\nDELETE DATA {\nD <urn:a> <urn:p> <urn:b> .\n""" .',
    ],
    ids=range(10),
)
def test_a_graph_that_only_looks_alike_is_read(triples_of, text):
    assert len(triples_of("graph", text)) == 2


def test_prose_from_a_broken_literal_is_only_rejected(triples_of):
    prose = "TX\nDelete data that is old.\n- see: http://e.org/a for more.\n"
    assert len(triples_of("graph.nt", LINES * 2 + prose)) == 50
