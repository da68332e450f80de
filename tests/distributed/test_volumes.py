"""A work directory that is not local, with a folder in place of a Databricks Volume."""

import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gnce import GnceError
from gnce.errors import StageError
from gnce.pipeline.resources import SparkNeeds, open_resources
from gnce.pipeline.settings import resolve_settings
from gnce.storage.locking import locked
from gnce.storage.remote import RemoteStore
from gnce.storage.stores import open_store


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "18.0")
    monkeypatch.setattr("gnce.storage.locations.VOLUMES", f"{tmp_path}/Volumes/")
    return open_store(tmp_path / "Volumes/work")


def test_a_file_is_whole_while_it_is_replaced(store):
    store.write_text("models/current.json", "old")
    with store._create("models/current.json") as file:
        file.write(b"ne")
        assert store.read("models/current.json") == b"old"
        assert [path.name for path in store.fetch("models").iterdir()] == ["current.json"]
        file.write(b"w")
    assert (store.names("models"), store.read("models/current.json")) == (["current.json"], b"new")


@pytest.mark.parametrize("content", ["", "{", "[]"])
def test_a_lease_that_cannot_be_read_holds_until_it_is_old(store, content, monkeypatch):
    store.write_text("leases/other.json", content)
    with pytest.raises(GnceError, match="Another run"), locked(store):
        pass
    monkeypatch.setattr("gnce.storage.locking._EXPIRY_SECONDS", 0)
    with locked(store):
        assert "other.json" not in store.names("leases")


def test_a_run_that_was_taken_over_changes_nothing_more(store, tmp_path):
    store.write_text("kept", "theirs")
    with locked(store):
        open_store(str(store)).remove("leases")
        changes = (store.write_text, "kept", "ours"), (store.remove, "kept"), (store.move, "kept", "moved")
        for change, *arguments in (*changes, (store.put, tmp_path, "kept")):
            with pytest.raises(StageError, match="another has taken over"):
                change(*arguments)
    assert (store.names(""), store.read("kept")) == (["kept"], b"theirs")


def test_a_run_that_is_taken_over_stops_waiting_for_its_own_spark_jobs(first_run, store, spark, monkeypatch):
    monkeypatch.setattr("gnce.storage.locking._RENEW_SECONDS", 0.2)
    with ThreadPoolExecutor(1) as pool:
        others = pool.submit(spark.sparkContext.parallelize([2], 1).map(time.sleep).count)
        with (
            pytest.raises(StageError, match="another has taken over"),
            open_resources(store, resolve_settings({}), SparkNeeds(spark)) as resources,
        ):
            endless = resources.context.parallelize([900], 1).map(time.sleep)
            open_store(str(store)).remove("leases")
            endless.count()
        assert others.result() == 1


def test_the_logs_of_each_failure_outlive_the_driver(store):
    said = []
    for attempt in ("first", "second"):
        with pytest.raises(StageError) as failure, open_resources(store, resolve_settings({}), SparkNeeds()) as run:
            run.logs.path("ray").write_text(attempt)
            raise OSError(attempt)
        said.append(Path(re.search(r"details are in (\S+)\. ", str(failure.value))[1]))
    assert all(log.is_relative_to(str(store)) and "OSError" in log.read_text() for log in said)
    assert [log.with_name("ray.log").read_text() for log in said] == ["first", "second"]


def test_a_folder_that_many_ask_for_at_once_is_downloaded_once(store, monkeypatch):
    store.write_text("index/a/part", "rows")
    download, calls, together = RemoteStore._download, [], threading.Barrier(4)
    monkeypatch.setattr(RemoteStore, "_download", lambda *own: [calls.append(time.sleep(0.2)), download(*own)])
    with ThreadPoolExecutor(4) as pool:
        copies = set(pool.map(lambda _: [together.wait(), store.fetch("index/a")][1], range(4)))
    assert (len(calls), [(copy / "part").read_text() for copy in copies]) == (1, ["rows"])
