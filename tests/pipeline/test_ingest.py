import gzip
import lzma
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gnce
from gnce.index.opening import map_arrays
from gnce.index.statistics import Statistics
from gnce.lifecycle.building import run_stages
from gnce.pipeline.jars import ivy_settings
from gnce.pipeline.jobs import Job
from gnce.pipeline.resources import Resources
from gnce.pipeline.tables import Tables
from tests.plain_graph import plain_graph


def ingest(spark, graph, folder, most_rejected=0.05):
    settings = {"ingest.max_rejected_share": most_rejected}
    return Tables(spark, run_stages(graph, folder / "work", settings, names=["ingest"], spark=spark).store)


def test_files_as_they_come_give_one_set_of_triples_and_located_rejects(spark, tmp_path, monkeypatch):
    lines = [f"<urn:s{n}> <urn:p> <urn:o> ." if n % 7 else "" for n in range(1, 3001)]
    lines[0], lines[1499], lines[2998] = '\ufeff_:b <urn:p> "x"@EN .', "broken line", "<urn:s> <urn:p> ."
    plain, zipped = tmp_path / "_my graph [é] 100%.nt.gz", tmp_path / "zipped.nt"
    plain.write_bytes("\r\n".join(lines).encode())
    zipped.write_bytes(
        gzip.compress(
            b'# note\n_:b <urn:p> "x"@en .\n<urn:s2> <urn:p> <urn:o> .\n<a> <b> "open .\n<> <urn:p> <urn:o> .'
        )
    )
    monkeypatch.setattr(Resources, "job", lambda *_: Job(spark.sparkContext, 4))
    tables = ingest(spark, [plain, zipped], tmp_path, most_rejected=0.25)
    expected = [tuple(line.split()[:3]) for line in lines if line.endswith("<urn:o> .")] + [
        ("<>", "<urn:p>", "<urn:o>")
    ]
    expected += [(f"_:f{file}.b", "<urn:p>", '"x"@en') for file in (0, 1)]
    assert sorted(map(tuple, tables.read("triples").collect())) == sorted(expected)
    rejects = tables.read("rejects").orderBy("file", "line").collect()
    assert [(row.file, row.line) for row in rejects] == [(str(plain), 1500), (str(plain), 2999), (str(zipped), 4)]
    assert rejects[0].text == "broken line"
    assert all(row.reason for row in rejects)


def test_a_folder_of_mixed_formats_and_tables_is_one_graph(spark, tmp_path):
    folder = tmp_path / "my graphs é"
    (folder / "parts/predicate=p").mkdir(parents=True)
    (folder / "a.ttl.xz").write_bytes(lzma.compress("@prefix : <urn:> . [] :p 'é' .".encode("utf-16")))
    (folder / "b.csv").write_bytes("head;tail;relation\r\nKöln;Bonn;near".encode("utf-8-sig"))
    (folder / "README.md").write_text("Not, a, triple")
    pq.write_table(pa.table({"subject": ["a b"], "object": [7]}), folder / "parts/predicate=p/0.parquet")
    pq.write_table(pa.table({"s": ["<urn:a>", None], "p": ["<urn:p>"] * 2, "o": ['"x\ny"'] * 2}), folder / "TABLE[1]")
    tables = ingest(spark, folder, tmp_path, most_rejected=0.5)
    assert set(map(tuple, tables.read("triples").collect())) == {
        ("_:f1.b1", "<urn:p>", '"é"'),
        ("<Köln>", "<near>", "<Bonn>"),
        (r"<a\u0020b>", "<p>", "<7>"),
        ("<urn:a>", "<urn:p>", r'"x\ny"'),
    }
    assert [row.reason for row in tables.read("rejects").collect()] == ["A cell is empty"]


def test_a_small_dataframe_is_indexed_but_not_trained_on(spark, tmp_path):
    a, b, p = "<urn:a>", "<urn:b>", "<urn:p>"
    triples = [(a, p, a), (a, p, b), (p, p, b), (p, p, p), (b, a, p)]
    frame = spark.createDataFrame(
        [(o, s, p) for s, p, o in triples * 2], "Object string, Subject string, Predicate string"
    )
    with pytest.raises(gnce.GnceError, match="too small to train on: it has 5 triples"):
        gnce.run(frame, workdir=tmp_path)
    statistics = map_arrays(Statistics, next((tmp_path / "index").iterdir()))
    assert statistics.terms[:, 0].tolist() == [3, 3, 5]  # Each triple counts once, wherever it holds the term.
    np.testing.assert_array_equal(statistics.predicates, plain_graph(triples).statistics.predicates)


_LONG = "".join(f"<urn:s> <urn:p> <urn:{random.Random(n).random()}> .\n" for n in range(9000)).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "no triple"),
        (b"<!DOCTYPE html><html>404</html>", "is an HTML page"),
        (b"name,age\nAda,36\n", "No line of .* holds a triple.*line 1"),
        (gzip.compress(_LONG)[:-2000], "cut-off"),
        (_LONG[:4000] + b"\nbad" * 200, "cannot be read.*max_rejected_share"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_graph_gets_one_message(spark, tmp_path, content, message):
    if content is not None:
        (tmp_path / "graph.nt").write_bytes(content)
    with pytest.raises(gnce.GnceError, match=message):
        ingest(spark, tmp_path / "graph.nt", tmp_path)


def test_jars_come_through_the_users_maven_mirror(tmp_path):
    mirrors = [("other", "file:/other"), ("*,!snapshots", "file:/mirror?a&amp;b")]
    listed = "".join(f"<mirror><mirrorOf>{of}</mirrorOf><url>{url}</url></mirror>" for of, url in mirrors)
    (tmp_path / "settings.xml").write_text(f'<settings xmlns="urn:maven"><mirrors>{listed}</mirrors></settings>')
    assert b'root="file:/mirror?a&amp;b"' in ivy_settings(tmp_path / "settings.xml")
    assert b"root=" not in ivy_settings(tmp_path / "absent.xml")
