"""swdf in every format, from an endpoint, and a real endpoint's log."""

import json
import os
from collections import Counter
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gnce.cli import main
from gnce.config.settings import EndpointSettings
from gnce.ingest.endpoint.client import Endpoint
from gnce.ingest.endpoint.download import Downloader
from gnce.lifecycle.building import run_stages
from tests.endpoints import proxy
from tests.graph_files import ENCODINGS, FORMATS, canonical, ntriples, read_graph
from tests.runs import table_rows
from tests.servers import Oxigraph
from tests.shared.test_real_data import SHARED, records

pytestmark = pytest.mark.shared
SWDF = SHARED / "graphs/swdf.nt.gz"


@pytest.fixture(scope="module")
def swdf():
    return read_graph(SWDF).triples


def assert_same_graph(found, expected):
    def with_blank(triples):
        return {triple for triple in triples if triple[0][0] == "_" or triple[2][0] == "_"}

    assert len(found) == len(expected)
    assert found - with_blank(found) == expected - with_blank(expected)
    assert canonical(with_blank(found)) == canonical(with_blank(expected))


def ask(capsys, *arguments):
    capsys.readouterr()
    main([*map(str, arguments), "--json"])
    return [json.loads(line) for line in capsys.readouterr().out.split("\n")[:-1]]


def assert_counts(workdir, capsys):
    for workload in SHARED.glob("workloads/swdf/*"):
        answers = ask(capsys, "count", "--workdir", workdir, "--queries", workload)
        assert [answer["count"] for answer in answers] == [record["y"] for record in records(workload)]


@pytest.mark.parametrize(
    ("kind", "encoding"),
    [
        *zip(FORMATS, ["utf-16-be", "xz", "crlf", "zstd", "utf-16", "bzip2", "bom", "gzip"], strict=True),
        ("nt", "cp1252"),
    ],
)
def test_swdf_is_the_same_graph_in_every_format_and_encoding(swdf, tmp_path, kind, encoding):
    text = FORMATS[kind](swdf)
    if encoding == "cp1252":
        text = text.translate({ord(c): f"\\U{ord(c):08X}" for c in set(text) if not c.encode("cp1252", "ignore")})
    (tmp_path / "graph").write_bytes(ENCODINGS[encoding](text))
    assert_same_graph(read_graph(tmp_path / "graph", encoding=encoding if encoding == "cp1252" else None).triples, swdf)


def test_swdf_in_pieces_of_all_formats_gives_its_counts(swdf, spark, tmp_path, capsys):
    ground = sorted(triple for triple in swdf if triple[0][0] != "_" != triple[2][0])
    (tmp_path / "pieces").mkdir()
    (tmp_path / "pieces/blank.nt").write_text(ntriples(swdf - set(ground)))
    for number, (kind, write) in enumerate(FORMATS.items()):
        (tmp_path / f"pieces/piece.{kind}").write_bytes(ENCODINGS["utf-16"](write(ground[number::10])))
    tables = [pa.table(list(map(list, zip(*ground[number::10], strict=True))), ["a", "b", "c"]) for number in (8, 9)]
    pq.write_table(tables[0], tmp_path / "pieces/piece.parquet")
    spark.createDataFrame(tables[1]).write.format("delta").save(str(tmp_path / "pieces/delta"))
    assert ask(capsys, "ingest", tmp_path / "pieces", "--workdir", tmp_path / "work")[0]["triples"] == len(swdf)
    assert_counts(tmp_path / "work", capsys)


def test_lubm1_is_read_whole(spark, tmp_path):
    workdir = run_stages(next(SHARED.glob("graphs/lubm1.*")), tmp_path, {}, names=["ingest"], spark=spark)
    assert workdir.state.stages["ingest"].rows == 100_545


def test_swdf_from_an_endpoint_has_the_servers_counts(spark, tmp_path, capsys):
    workdir, faults = tmp_path / "work", {5: 429, 9: 503, 20: "cut", 30: "stall"}
    with Oxigraph(SWDF, tmp_path / "store") as server:
        url = server.url
        assert ask(capsys, "ingest", url, "--workdir", workdir)[0]["triples"] == server.count("?s ?p ?o")
        triples = {tuple(row.values()) for row in table_rows(workdir, "triples")}
        into, out_of = ({(triple[end], triple[1]) for triple in triples if triple[end][0] == "_"} for end in (2, 0))
        after = dict(out_of)
        chains = {f"?a {p} ?b . ?b {after[node]} ?c . ?b ?q ?d" for node, p in into if node in after}
        assert chains
        for where in chains:
            assert ask(capsys, "count", "--workdir", workdir, f"SELECT * {{ {where} }}")[0]["count"] == server.count(
                where
            )

        mistreated = proxy(url, cap=5000, fault=lambda number, _: faults.get(number), stall=25)
        with (
            mistreated as (capped, requests),
            closing(Endpoint(capped, EndpointSettings(timeout=20))) as endpoint,
        ):
            Downloader(endpoint, tmp_path / "pages", 10_000, str).run(tmp_path / "graph.nt")
    assert any("HAVING" in request.query for request in requests)
    assert_same_graph(read_graph(tmp_path / "graph.nt").triples, triples)


def test_every_query_of_a_real_log_is_explained(request, capsys):
    """With any model. GNCE_SWDF_MODEL names one of swdf, in place of the small one that the tests train."""
    model = os.environ.get("GNCE_SWDF_MODEL") or request.getfixturevalue("first_run").workdir
    explained = ask(capsys, "explain", "--workdir", model, "--queries", SHARED / "swdf-log.jsonl.gz")
    assert (len(explained), [answer for answer in explained if "error" in answer][:5]) == (20_000, [])
    print(Counter(name for answer in explained for name in answer["constructs"] or ["taken whole"]))
