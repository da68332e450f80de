"""One run at a time in a work directory."""

import _thread
import fcntl
import json
import os
import socket
import threading
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

from gnce.errors import GnceError
from gnce.storage.local import Store

if TYPE_CHECKING:
    from gnce.storage.remote import RemoteStore

_LOCK, _LEASES = "lock", "leases"
_RENEW_SECONDS, _EXPIRY_SECONDS = 15, 120


def locked(store: Store) -> AbstractContextManager[None]:
    return _locked_file(store) if store.is_local else _leased(cast("RemoteStore", store))


def _busy(store: Store, more: str = "") -> GnceError:
    return GnceError(f"Another run is using {store}. Wait for it to end, or use another directory.{more}")


@contextmanager
def _locked_file(store: Store) -> Iterator[None]:
    try:
        store.root.mkdir(parents=True, exist_ok=True)
        lock = Path(store.root, _LOCK).open("a")  # noqa: SIM115
    except OSError as error:
        raise GnceError(f"{store} cannot be a work directory: {error.strerror}. Give a writable folder.") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # The system frees it if the run is killed.
        except BlockingIOError:
            raise _busy(store) from None
        yield


@contextmanager
def _leased(store: "RemoteStore") -> Iterator[None]:
    """Each run writes a lease, and then looks for others. Of two that race, at least one sees the other."""
    own, finished = f"{uuid.uuid4().hex}.json", threading.Event()
    holder = {"format_version": 1, "host": socket.gethostname(), "process": os.getpid()}

    def renew() -> None:
        while not finished.wait(_RENEW_SECONDS):
            with suppress(OSError):  # The next try may reach the server.
                if store.read(f"{_LEASES}/{own}") is None:  # This run was taken for dead, and another has begun.
                    return _thread.interrupt_main()
                store.write(f"{_LEASES}/{own}", holder)

    store.write(f"{_LEASES}/{own}", holder)
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        written = store.modified(_LEASES)
        for other in written.keys() - {own}:
            if written[own] - written[other] < _EXPIRY_SECONDS and _may_be_alive(store.read(f"{_LEASES}/{other}")):
                raise _busy(store, f" A killed run's hold ends after {_EXPIRY_SECONDS} seconds.")
            store.remove(f"{_LEASES}/{other}")
        yield
    finally:
        finished.set()
        renewer.join()
        with suppress(OSError):
            store.remove(f"{_LEASES}/{own}")


def _may_be_alive(lease: bytes | None) -> bool:
    if lease is None:
        return False
    holder = json.loads(lease)
    try:
        if holder["host"] == socket.gethostname():
            os.kill(holder["process"], 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
