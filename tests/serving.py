"""A running `gnce serve`, and clients that keep it busy."""

import http.client
import json
import re
import shutil
import tempfile
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from gnce.estimator.model_directory import read_manifest, write_manifest
from gnce.storage.workdir import Workdir, model_folder, published_versions
from tests.helpers import GNCE
from tests.runs import Run


@contextmanager
def server_process(workdir, *flags):
    with Run(GNCE, "serve", "--workdir", workdir, "--port", "0", *flags) as server:
        server.port = int(server.wait_for(lambda: re.search(r"on http://127\.0\.0\.1:(\d+)", server.output))[1])
        yield server
        assert server.press_ctrl_c() == 0, server.output
        assert "Traceback" not in server.output, server.output


@contextmanager
def serving(workdir, *flags):
    """Yields the port."""
    with server_process(workdir, *flags) as server:
        yield server.port


@contextmanager
def load(port, path, bodies, clients=16, headers=None):
    """Each client asks again as soon as it has an answer. Yields (status or error, model version, seconds) of each."""
    replies, finished = [], threading.Event()

    def ask(first):
        connection, encoded = (
            http.client.HTTPConnection("127.0.0.1", port, timeout=60),
            [json.dumps(b).encode() for b in bodies],
        )
        while not finished.is_set():
            started, first = time.perf_counter(), first + clients
            try:
                connection.request(
                    "GET" if bodies == [None] else "POST", path, encoded[first % len(encoded)], headers or {}
                )
                reply = connection.getresponse()
                reply.read()
                replies.append((reply.status, reply.getheader("Gnce-Model-Version"), time.perf_counter() - started))
            except (OSError, http.client.HTTPException) as error:
                replies.append((error, None, 0))
                break
        connection.close()

    threads = [threading.Thread(target=ask, args=[number]) for number in range(clients)]
    for thread in threads:
        thread.start()
    try:
        yield replies
    finally:
        finished.set()
        for thread in threads:
            thread.join()


def publish_copy(workdir):
    """The live model again, as the next version and in the way of a run."""
    opened = Workdir.open(workdir)
    version = max(published_versions(opened)) + 1
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(opened.published_model(), Path(folder, "model"))
        write_manifest(copy, replace(read_manifest(copy), version=version, parent=opened.live_version()))
        opened.store.put(copy, model_folder(version))
    opened.point_at(version)
    return version
