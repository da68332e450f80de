"""Real runs of the pipeline that a test watches, disturbs, and compares afterwards."""

import json
import os
import re
import signal
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from urllib.parse import unquote

import psutil
import pyarrow as pa

import gnce
from gnce.storage.parquet import read_batches
from gnce.storage.stores import open_store

SEEDED_TABLES = ("triples", "terms", "edges", "occurrences", "predicates", "queries", "labels", "walks")


def wait_until(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Run:
    """A command in a process group of its own, as in a terminal. Leaving the block ends it."""

    def __init__(self, *command, **options):
        self._lines, self._started = [], set()
        self._process = psutil.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job ignores it.
            **options,
        )
        self.pid = self._process.pid
        self._reader = threading.Thread(target=lambda: [self._lines.append(line) for line in self._process.stdout])
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in [*self.descendants(), self._process]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.finish()

    @property
    def output(self):
        return "".join(self._lines)

    def descendants(self):
        with suppress(psutil.NoSuchProcess):
            self._started.update(self._process.children(recursive=True))
        return list(filter(is_alive, self._started))

    def wait_for(self, condition):
        def holds():
            has_ended = not self._reader.is_alive()
            found = condition()
            assert found or not has_ended, self.output
            return found

        return wait_until(holds)

    def wait_past(self, stage):
        self.wait_for(lambda: re.search(rf"^{stage} .* done,", self.output, re.MULTILINE))

    def wait_for_process(self, title):
        def titled(process):
            with suppress(psutil.Error):
                return title in " ".join(process.cmdline())

        return self.wait_for(lambda: next(filter(titled, self.descendants()), None))

    def kill(self):
        self._process.suspend()  # At once, where listing its processes takes a while.
        self.descendants()
        self._process.kill()
        return self.finish()

    def press_ctrl_c(self):
        self.descendants()
        os.killpg(self.pid, signal.SIGINT)
        return self.finish()

    def finish(self):
        status = self._process.wait(900)
        self._reader.join()
        return status

    def left_behind(self, seconds=15):
        with suppress(AssertionError):
            wait_until(lambda: not self.descendants(), seconds)
        return [process.cmdline() for process in self.descendants()]


def table_rows(workdir, table):
    """In a fixed order, by replaying the Delta log with no Spark."""
    store, files = open_store(workdir), set()
    for name in store.names(f"tables/{table}/_delta_log"):
        if re.fullmatch(r"\d+\.json", name):
            for action in map(json.loads, store.read(f"tables/{table}/_delta_log/{name}").splitlines()):
                files |= {action["add"]["path"]} if "add" in action else set()
                files -= {action["remove"]["path"]} if "remove" in action else set()
    batches = read_batches([f"{store}/tables/{table}/{unquote(name)}" for name in files])
    return sorted((row for batch in batches for row in pa.table(batch).to_pylist()), key=repr)


def differing_tables(first, second, tables=SEEDED_TABLES):
    return [table for table in tables if not table_rows(first, table) == table_rows(second, table) != []]


@contextmanager
def loading_all_along(workdir):
    """Load the published model and ask it, over and over. Yields the versions seen."""
    versions, errors, finished = set(), [], threading.Event()

    def load():
        try:
            while not finished.wait(0.1):
                estimator = gnce.load(workdir)
                assert estimator.estimate("SELECT * { ?s ?p ?o }").exact
                versions.add(estimator.version)
        except Exception as error:
            errors.append(error)

    loader = threading.Thread(target=load)
    loader.start()
    try:
        yield versions
        time.sleep(0.3)
    finally:
        finished.set()
        loader.join()
    assert not errors
