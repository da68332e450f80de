"""On every file system that gnce writes to, a record is replaced whole or not at all, and no model is replaced."""

import itertools
import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import gnce
from gnce.cli import main
from gnce.storage.local import Store
from gnce.storage.stores import open_store
from gnce.storage.workdir import Workdir
from tests.caches import flip_bit
from tests.distributed.stand_ins import GoogleStorage

ALL = "SELECT * { ?s ?p ?o }"


@pytest.fixture
def google(monkeypatch):
    return GoogleStorage().install(monkeypatch)


@pytest.fixture
def location(request, tmp_path, monkeypatch):
    """A new folder, on the kind of file system that the test's parameter names."""
    if request.param == "volume":
        monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "18.0")
        monkeypatch.setattr("gnce.storage.locations.VOLUMES", f"{tmp_path}/")
    if request.param == "gs":
        request.getfixturevalue("google")
        return f"gs://bucket/{tmp_path.name}"
    return f"{request.getfixturevalue('bucket')}/{tmp_path.name}" if request.param == "s3" else str(tmp_path / "work")


def is_interrupted(action, line):
    """By Ctrl-C, as the storage package comes to the line of that number in its execution."""
    lines, tracer = itertools.count(), sys.gettrace()

    def trace(frame, event, _):
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace if "gnce/storage/" in frame.f_code.co_filename else None

    with suppress(KeyboardInterrupt):
        try:
            sys.settrace(trace)
            action()
            return False
        finally:
            sys.settrace(tracer)
    return True


@pytest.mark.parametrize("location", ["disk", "volume", "s3", "gs"], indirect=True)
def test_ctrl_c_at_any_line_leaves_the_old_pointer_or_the_new(location):
    workdir, left = Workdir(open_store(location)), []
    workdir.point_at(1)
    while is_interrupted(lambda: workdir.point_at(1000), line=len(left)):
        left.append(workdir.live_version())
    assert (left == sorted(left), left[0], workdir.live_version()) == (True, 1, 1000)


@pytest.mark.parametrize("location", ["disk", pytest.param("s3", marks=pytest.mark.long)], indirect=True)
def test_a_hundred_interruptions_at_random_moments_leave_the_old_state_or_the_new(location):
    command = sys.executable, Path(__file__).with_name("interrupting.py"), location, "100"
    variables = os.environ | {"PYTHONPATH": str(Path(gnce.__file__).parents[1])}
    outcomes = json.loads(subprocess.check_output(command, env=variables, timeout=600))
    print(outcomes)
    assert sum(count for name, count in outcomes.items() if name.endswith((": old", ": new state", ": new"))) == 100


@pytest.mark.parametrize("location", ["s3", "gs"], indirect=True)
def test_folders_are_listed_and_removed(location):
    store = open_store(location)
    for name in ("a/b/c/file", "a/b/file", "a/file", "ab/file"):
        store.write_text(name, name)
    assert (store.names(""), store.names("a"), store.names("none")) == (["a", "ab"], ["b", "file"], [])
    for name in ("a", "none"):
        store.remove(name)
    assert (store.names(""), store.read("a/b/c/file"), store.read("ab/file")) == (["ab"], None, b"ab/file")


def test_the_markers_that_spark_writes_on_googles_storage_are_removed_too(google):
    store = open_store("gs://bucket/work")
    store.write_text("scratch/a/b/file", "rows")
    for folder in ("scratch/a", "scratch/c/d"):
        google.create_dir(f"bucket/work/{folder}", recursive=False)
    store.remove("scratch")
    assert google.objects == {}


def test_a_graph_on_googles_storage_is_read_with_its_subfolders(google, tmp_path, capsys):
    for number, name in enumerate(("top.nt", "below/deep/more.nt")):
        open_store("gs://bucket/graph").write_text(name, f"<urn:a> <urn:p> <urn:{number}> .\n")
    main(["ingest", "gs://bucket/graph", "--workdir", str(tmp_path / "work")])
    main(["count", ALL, "--workdir", str(tmp_path / "work")])
    assert capsys.readouterr().out.splitlines()[-1] == "2"


def add_triple(location, folder, number):
    (change := folder / "change.nt").write_text(f"<urn:new:{number}> <http://example.org/cites> <urn:old> .\n")
    main(["update", "--workdir", str(location), "--add", str(change)])


def test_on_googles_storage_each_publication_is_a_new_model(released_format2, google, tmp_path):
    google.upload(released_format2, "bucket/work")
    models, before = google.below("bucket/work/models"), gnce.load(released_format2)
    del models["bucket/work/models/current.json"]
    for number in (1, 2):
        add_triple("gs://bucket/work", tmp_path, number)
        live = gnce.load("gs://bucket/work")
        assert (live.version, live.count(ALL)) == (before.version + number, before.count(ALL) + number)
    assert google.objects.items() >= models.items()
    assert (len(open_store("gs://bucket/work").names("index")), google.below("bucket/work/scratch")) == (1, {})


def test_a_model_that_a_listing_misses_is_not_replaced(released_format2, tmp_path, monkeypatch):
    models = {file: file.read_bytes() for file in released_format2.glob("models/*/*")}
    names = Store.names
    monkeypatch.setattr(Store, "names", lambda store, folder: [] if folder == "models" else names(store, folder))
    add_triple(released_format2, tmp_path, 1)
    assert {file: file.read_bytes() for file in models} == models


@pytest.mark.parametrize("scheme", ["hdfs", "viewfs", "abfs", "abfss"])
def test_hdfs_and_azure_are_read_but_every_change_is_refused_by_name(scheme, released, google, capsys):
    google.upload(released, "host/work")
    location, before = f"{scheme}://host/work", dict(google.objects)
    assert gnce.load(location).count(ALL) == gnce.load(released).count(ALL)
    for command in (["ingest", str(released.with_name("graph.nt"))], ["update"], ["rollback"]):
        with pytest.raises(SystemExit, match="2"):
            main([*command, "--workdir", location])
        assert f"on {scheme}:// gnce cannot replace a file" in capsys.readouterr().err
    assert google.objects == before


def test_a_damaged_copy_of_a_remote_model_is_fetched_again(released, google, tmp_path):
    google.upload(released, prefix := f"bucket/{tmp_path.name}")
    location = f"gs://{prefix}"
    for file in sorted(Workdir.open(location).published_model().iterdir()):
        flip_bit(file, 8 * file.stat().st_size - 1)
        assert gnce.load(location).count(ALL) == gnce.load(released).count(ALL)


def test_a_record_that_is_cut_short_by_its_replacement_is_read_again(released, monkeypatch):
    """Arrow asks S3 for an object's size, and then for so many bytes of what is there by then."""
    workdir, replies = Workdir.open(released), iter([b'{"format_version": 1, "version": 10', None])
    read = workdir.store.read
    monkeypatch.setattr(workdir.store, "read", lambda name: next(replies) or read(name))
    assert workdir.live_version() == 3
