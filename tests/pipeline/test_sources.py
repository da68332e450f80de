"""Archives, URLs, streams and folders of many files, through the stage `ingest`."""

import bz2
import io
import json
import subprocess
import tarfile
import zipfile

import pytest

from gnce import GnceError
from gnce.cli import main
from gnce.errors import StageError
from gnce.lifecycle.building import run_stages
from gnce.pipeline.jobs import Job
from gnce.pipeline.resources import Resources
from tests.endpoints import stand_in
from tests.graph_files import FORMATS, canonical, ntriples
from tests.helpers import GNCE
from tests.runs import table_rows

TRIPLES = {(f"<urn:s{n}>", "<urn:p>", f'"{n}"') for n in range(300)}
TEXT = ntriples(sorted(TRIPLES)).encode()


@pytest.fixture
def ingest(tmp_path):
    def ingest(graph, **settings):
        named = {key.replace("_", ".", 1): value for key, value in settings.items()}
        run_stages(graph, tmp_path / "work", named, names=["ingest"])
        return {tuple(row.values()) for row in table_rows(tmp_path / "work", "triples")}

    return ingest


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def tarred(files, mode="w:gz"):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode=mode) as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size, member.type, member.linkname = (len(data), tarfile.REGTYPE, "") if data else (0, b"2", "../..")
            archive.addfile(member, io.BytesIO(data or b""))
    return content.getvalue()


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_archive_is_read_as_a_folder_and_its_side_files_are_skipped(ingest, pack, tmp_path, capsys):
    files = {"kg/_train.txt": b"a\tnear\tb\nb\tnear\n", "kg/entity.txt": b"0\ta\n", "kg/README": b"one two three"}
    (tmp_path / "dump").write_bytes(pack(files | {"kg/more.tar": tarred({"a.nt.bz2": bz2.compress(TEXT), "up": None})}))
    assert ingest(tmp_path / "dump", ingest_max_rejected_share=0.5) == TRIPLES | {("<a>", "<near>", "<b>")}
    assert [(row["file"], row["line"]) for row in table_rows(tmp_path / "work", "rejects")] == [
        (f"{tmp_path}/dump/kg/_train.txt", 2)
    ]
    assert f"Skipped {tmp_path}/dump/kg/entity.txt, which has fewer than three columns" in capsys.readouterr().err


def nested(depth):
    return zipped({"inner.zip": nested(depth - 1)} if depth else {"a.nt": TEXT})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (tarred({"../out.nt": TEXT}), "outside its folder"),
        (zipped({"a/../../out.nt": TEXT}), "outside its folder"),
        (zipped({"a.nt": bytes(1 << 22)}), "may have no end"),
        (nested(4), "nested more than 3 deep"),
        (zipped({"a.nt": TEXT})[:-40], "cut-off or damaged"),
        (tarred({"a.nt": TEXT[:1024], "b.nt": TEXT}, "w")[:1536], "cut-off or damaged"),
        (zipped({"README": b"text"}), "no graph file in the archive"),
    ],
    ids=range(7),
)
def test_a_bad_archive_is_refused(ingest, content, message, tmp_path, monkeypatch):
    monkeypatch.setattr("gnce.ingest.archives._ALWAYS_ALLOWED_BYTES", 1 << 20)
    (tmp_path / "dump").write_bytes(content)
    with pytest.raises(GnceError, match=message):
        ingest(tmp_path / "dump")


def test_a_dump_is_resumed_where_it_broke_off_unless_it_has_changed(ingest, monkeypatch):
    def serve(request):
        is_rest = request.headers["If-Range"] == version
        start = int(request.headers["Range"][6:-1]) if is_rest else 0
        span = {"Content-Range": f"bytes {start}-{len(content) - 1}/{len(content)}"} if is_rest else {}
        request.begin(206 if is_rest else 200, span | {"ETag": version, "Content-Length": len(content) - start})
        request.wfile.write(content[start : start + 3000])
        request.close_connection = True

    monkeypatch.setenv("GNCE_ENDPOINT_TOKEN", "secret")
    version, content = '"1"', TEXT.replace(b"urn", b"old")
    with stand_in(serve) as server:
        url = server.url.replace("sparql", "dump.nt")
        with pytest.raises(StageError, match="cut off after 3,000 bytes"):
            ingest(url, endpoint_retries=0)
        version, content = '"2"', TEXT
        assert ingest(url, endpoint_retries=1, endpoint_user_agent="(me)") == TRIPLES
    assert [request.headers["Range"] for request in server.requests] == [None, *["bytes=2999-"] * 2, "bytes=5998-"]
    last = server.requests[-1].headers
    assert (last["Authorization"], last["User-Agent"][:5], last["User-Agent"][-5:]) == (None, "gnce/", " (me)")


def test_a_url_that_does_not_answer_queries_is_a_dump_whatever_its_name(ingest):
    with stand_in(lambda request: request.reply(200, zipped({"a.nt": TEXT}))) as server:
        assert ingest(server.url) == TRIPLES


def test_an_endpoint_that_stops_answering_queries_is_not_taken_for_a_dump(ingest):
    def serve(request):
        is_probe = len(server.requests) <= 1
        request.reply(200, b'{"head": {}, "results": {"bindings": []}}' if is_probe else TEXT)

    with stand_in(serve) as server, pytest.raises(GnceError, match="no SPARQL endpoint"):
        ingest(server.url)


def test_standard_input_is_previewed_and_read_but_not_followed(tmp_path):
    def run(*arguments):
        return json.loads(subprocess.check_output([GNCE, *arguments, "--json"], input=bz2.compress(TEXT)))

    assert run("preview", "-")["triples"][0] == list(min(TRIPLES))
    assert run("ingest", "-", "--workdir", tmp_path)["triples"] == len(TRIPLES)
    assert json.loads((tmp_path / "workdir.json").read_text())["source"] is None


@pytest.mark.parametrize(
    ("ending", "more"), [(b"", 0), (b"<urn:a> <urn:p> 1,\n 2 .\n", 2), (b"<urn:a>\n<urn:p> <urn:b> .", 1)]
)
def test_turtle_in_lines_loses_only_its_bad_line_even_if_it_goes_on_as_turtle(ingest, ending, more, tmp_path):
    (tmp_path / "links.ttl").write_bytes(TEXT + b"<urn:a> <urn:b> .\n" + TEXT * 40 + ending)
    found = ingest(tmp_path / "links.ttl")
    assert (len(found - TRIPLES), found >= TRIPLES, len(table_rows(tmp_path / "work", "rejects"))) == (more, True, 1)


@pytest.mark.parametrize("is_on_a_cluster", [False, True])
def test_many_small_files_keep_their_own_blank_nodes_and_line_numbers(
    ingest, is_on_a_cluster, first_run, spark, tmp_path, monkeypatch, capsys
):
    """On a cluster, the files are out of the tasks' reach, and a large one is past the limit of an upload."""
    if is_on_a_cluster:
        monkeypatch.setattr(Resources, "job", lambda *_: Job(spark.sparkContext, 3))
        monkeypatch.setattr("gnce.pipeline.reading._is_reachable", lambda *_: False)
        monkeypatch.setattr("gnce.storage.remote.MAX_FILE_BYTES", 1000)
    monkeypatch.setattr("gnce.ingest.splits._BYTES_PER_PIECE", 100_000)
    monkeypatch.setattr("gnce.ingest.splits._FILES_PER_BUNDLE", 25)
    (folder := tmp_path / "many").mkdir()
    expected = set(TRIPLES)
    for number, (kind, write) in enumerate(list(FORMATS.items()) * 8):
        own = [("_:b", "<urn:p>", f'"{number}"'), ("<urn:a>", "<urn:q>", "_:b")]
        (folder / f"{number}.{kind}").write_text(write(own))
        expected |= {tuple(term.replace("_:b", f"_:b{number}") for term in triple) for triple in own}
    (folder / "faulty.nt").write_bytes(TEXT + b"bad\n")
    (folder / "large.nt").write_bytes(TEXT * 40 + b"bad\n")
    assert canonical(ingest(folder)) == canonical(expected)
    rejects = [(row["file"], row["line"]) for row in table_rows(tmp_path / "work", "rejects")]
    assert rejects == [(f"{folder}/faulty.nt", 301), (f"{folder}/large.nt", 12_001)]
    assert "12 more notices that start with 'Read'" in capsys.readouterr().err


@pytest.mark.parametrize("kind", FORMATS)
def test_a_preview_reads_only_the_start(kind, tmp_path, capsys):
    triples = {(f"<urn:s{n // 3}>", "<urn:p>", f'"{n:0300}"') for n in range(3000)}
    (tmp_path / "cut off").write_text(FORMATS[kind](triples)[:400_000])
    (tmp_path / "packed").write_bytes(tarred({"README": b"one two three", "graph": FORMATS[kind](triples).encode()}))
    main(["preview", str(tmp_path), "--json"])
    shown = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [(len(set(map(tuple, own["triples"])) & triples), own["problems"]) for own in shown] == [(5, [])] * 2


def test_converting_no_query_is_an_error(tmp_path, capsys):
    (tmp_path / "bad.jsonl").write_text('{"query": "SELECT"}')
    with pytest.raises(SystemExit, match="2"):
        main(["convert", "--queries", str(tmp_path / "bad.jsonl"), "--to", "jsonl", "--output", str(tmp_path / "out")])
    assert ("Nothing was written" in capsys.readouterr().err, (tmp_path / "out").exists()) == (True, False)
