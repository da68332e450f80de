import gzip
import random

import numpy as np
import pytest

import gnce
from gnce.graph.arrays import map_arrays
from gnce.graph.statistics import Statistics
from gnce.pipeline.jars import ivy_settings
from gnce.pipeline.running import run_stages
from gnce.pipeline.stages.encode import all_terms
from gnce.pipeline.tables import Tables
from tests.plain_graph import plain_graph


def ingest(spark, graph, folder):
    return Tables(spark, run_stages(graph, folder / "work", {}, names=["ingest"], spark=spark).store)


def test_files_as_they_come_give_one_set_of_triples_and_located_rejects(spark, tmp_path):
    lines = [f"<urn:s{n}> <urn:p> <urn:o> ." if n % 7 else "" for n in range(1, 3001)]
    lines[0], lines[1499], lines[2998] = '\ufeff_:b <urn:p> "x"@EN .', "broken line", "<urn:s> <urn:p> ."
    plain, zipped = tmp_path / "_my graph [é] 100%.nt.gz", tmp_path / "zipped.nt"
    plain.write_bytes("\r\n".join(lines).encode())
    zipped.write_bytes(
        gzip.compress(
            b'# note\n_:b <urn:p> "x"@en .\n<urn:s2> <urn:p> <urn:o> .\n<a> <b> "\xe9" .\n<> <urn:p> <urn:o> .'
        )
    )
    spark.conf.set("spark.sql.files.maxPartitionBytes", "20000")
    try:
        tables = ingest(spark, [plain, zipped], tmp_path)
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")
    expected = [tuple(line.split()[:3]) for line in lines if line.endswith("<urn:o> .")] + [
        ("<>", "<urn:p>", "<urn:o>")
    ]
    expected += [(f"_:f{file}.b", "<urn:p>", '"x"@en') for file in (0, 1)]
    assert sorted(map(tuple, tables.read("triples").collect())) == sorted(expected)
    rejects = tables.read("rejects").orderBy("file", "line").collect()
    assert [(row.file, row.line) for row in rejects] == [(str(plain), 1500), (str(plain), 2999), (str(zipped), 4)]
    assert rejects[0].text == "broken line"
    assert all(row.reason for row in rejects)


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


def test_known_terms_keep_their_ids(spark):
    triples = spark.createDataFrame([("<z>", "<m>", "<a>")], "subject string, predicate string, object string")
    known = spark.createDataFrame([(0, "<m>"), (1, "<gone>")], "id int, text string")
    with all_terms(triples, known) as (terms, count):
        assert sorted(map(tuple, terms.collect())) == [(0, "<m>"), (1, "<gone>"), (2, "<a>"), (3, "<z>")]
    assert count == 4


_LONG = "".join(f"<urn:s> <urn:p> <urn:{random.Random(n).random()}> .\n" for n in range(9000)).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "is empty"),
        (b"# nothing\n", "no triple"),
        (b"<!DOCTYPE html><html>404</html>", "is HTML or XML"),
        (b"@prefix : <urn:> .\n:a :b :c .", "is Turtle"),
        (_LONG[:200].decode().encode("utf-16"), "is UTF-16"),
        (b"name,age\nAda,36\n", "not N-Triples.*line 1"),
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
