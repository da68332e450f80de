import subprocess
import sys

import pytest

import gnce
from gnce.storage.locking import locked
from gnce.storage.stores import open_store
from gnce.storage.workdir import Workdir, model_folder
from tests.helpers import EXCLUDED


def test_a_model_on_s3_answers_as_its_local_copy_does(bucket, first_run):
    local, remote = Workdir.open(first_run.workdir), Workdir(open_store(f"{bucket}/copy"))
    remote.store.put(local.published_model(), model_folder(1))
    remote.point_at(1)
    remote.save()
    for location in (f"{bucket}/copy/", f"{bucket}/copy/{model_folder(1)}"):
        assert gnce.load(location).estimate_many(EXCLUDED) == gnce.load(first_run.workdir).estimate_many(EXCLUDED)


def test_a_replaced_folder_is_fetched_anew(bucket, tmp_path):
    store = open_store(f"{bucket}/replaced")
    for text in ("one", "two"):
        (tmp_path / "file.gz").write_text(text)
        store.put(tmp_path, "weights")
        assert (store.fetch("weights") / "file.gz").read_text() == text


def test_a_missing_bucket_is_named(bucket):
    with pytest.raises(gnce.GnceError, match="s3://absent/work cannot be opened: there is no such bucket"):
        gnce.load("s3://absent/work")


def test_a_lease_holds_off_a_second_run_but_not_once_its_holder_is_dead(bucket, graph_file, monkeypatch):
    store = open_store(f"{bucket}/leased")
    with locked(store), pytest.raises(gnce.GnceError, match="Another run is using s3://bucket/leased"):
        gnce.run(graph_file, str(store))
    assert store.names("leases") == []

    dying = "import os, sys; from gnce.storage.locking import *; from gnce.storage.stores import *\n"
    subprocess.run([sys.executable, "-c", dying + "with locked(open_store(sys.argv[1])): os._exit(0)", str(store)])
    assert len(store.names("leases")) == 1
    with locked(store):
        store.write("leases/far.json", {"host": "another machine", "process": 1})
    with pytest.raises(gnce.GnceError, match="Another run"), locked(store):
        pass
    monkeypatch.setattr("gnce.storage.locking._EXPIRY_SECONDS", 0)
    with locked(store):
        assert len(store.names("leases")) == 1


def test_an_upload_is_not_queued_in_memory(bucket, tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(150 << 20)
    script = """
import pathlib, sys, pyarrow
from gnce.storage.stores import open_store
open_store(sys.argv[1]).put_file(pathlib.Path(sys.argv[2]), "large")
print(pyarrow.default_memory_pool().max_memory())
"""
    assert int(subprocess.check_output([sys.executable, "-c", script, f"{bucket}/up", tmp_path / "large"])) < 40 << 20
