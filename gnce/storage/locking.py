"""One run at a time in a work directory.

A local directory has a file lock. An object store has no locks, so there each run keeps renewing a lease: a small file
that other runs respect until it expires.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import TYPE_CHECKING, cast

from gnce.errors import GnceError, StageError
from gnce.storage.file_locks import lock_file
from gnce.storage.local import Store

if TYPE_CHECKING:
    from gnce.storage.remote import RemoteStore

_LOCK = "lock"
_LEASES = "leases"
_RENEW_SECONDS, _EXPIRY_SECONDS = 15, 120
"""Renewing more often costs requests. A later expiry survives longer stalls, but a killed run blocks others longer."""


def locked(store: Store, on_loss: Callable[[], None] = lambda: None) -> AbstractContextManager[None]:
    """Hold the work directory for the block, or raise at once if another run holds it.

    If another run takes a remote directory over, `on_loss` is called, and the store refuses every further change.
    """
    return _locked_file(store) if store.is_local else _leased(cast("RemoteStore", store), on_loss)


@contextmanager
def _locked_file(store: Store) -> Iterator[None]:
    try:
        store.root.mkdir(parents=True, exist_ok=True)
        lock = (store.root / _LOCK).open("a")
    except OSError as error:
        raise GnceError(f"{store} cannot be a work directory: {error.strerror}. Give a writable folder.") from None
    with lock:
        if not lock_file(lock, blocking=False):
            raise _busy(store)
        yield


def _busy(store: Store, more: str = "") -> GnceError:
    return GnceError(f"Another run is using {store}. Wait for it to end, or use another directory.{more}")


class _Lease:
    def __init__(self, store: "RemoteStore") -> None:
        self._store, self._file = store.unfenced(), f"{uuid.uuid4().hex}.json"
        self._name, self._lock = f"{_LEASES}/{self._file}", threading.Lock()
        self._renewed, self.is_lost = 0.0, False

    def _write(self) -> None:
        started = time.time()  # Unlike a monotonic clock, it goes on while the machine sleeps.
        self._store.write(self._name, {"format_version": 1, "host": socket.gethostname(), "process": os.getpid()})
        self._renewed = started

    def take(self) -> bool:
        """Write this run's lease, and return whether no other is live. Of two runs that race, at least one sees the
        other.
        """
        self._write()
        written = self._store.modified(_LEASES)
        for other in written.keys() - {self._file}:
            is_recent = written.get(self._file, 0) - written[other] < _EXPIRY_SECONDS
            if is_recent and _may_be_alive(self._store.read(f"{_LEASES}/{other}")):
                return False
            self._store.remove(f"{_LEASES}/{other}")
        return True

    def check(self, renews: bool = False) -> None:
        """Raise if the lease is lost, which shows in that the run that took over has removed it.

        A lease that is overdue may be removed at any moment, so it is taken anew.
        """
        with self._lock:
            is_late = time.time() - self._renewed > _EXPIRY_SECONDS / 2
            self.is_lost = self.is_lost or self._store.read(self._name) is None or (is_late and not self.take())
            if self.is_lost:
                raise StageError(
                    f"This run was taken for dead, and another has taken over {self._store}. It has stopped, and "
                    "changed nothing since. Wait for the other to end."
                )
            if renews:
                self._write()

    def give_up(self) -> None:
        with suppress(OSError):
            self._store.remove(self._name)


@contextmanager
def _leased(store: "RemoteStore", on_loss: Callable[[], None]) -> Iterator[None]:
    lease, finished = _Lease(store), threading.Event()

    def renew() -> None:
        while not finished.wait(_RENEW_SECONDS):
            with suppress(OSError, StageError):  # The next try may reach the server.
                lease.check(renews=True)
            if lease.is_lost:
                on_loss()

    renewer = threading.Thread(target=renew, daemon=True)
    try:
        if not lease.take():
            raise _busy(store, f" A killed run's hold ends after {_EXPIRY_SECONDS} seconds.")
        store.lease_check = lease.check
        renewer.start()
        yield
    except Exception:
        if lease.is_lost:  # Whatever failed, this is why.
            lease.check()
        raise
    finally:
        finished.set()
        store.lease_check = None
        if renewer.is_alive():
            renewer.join()
        lease.give_up()


def _may_be_alive(lease: bytes | None) -> bool:
    """Whether a lease's holder may still run. Only a process of this machine can be known to be dead."""
    if lease is None:
        return False
    try:
        holder = json.loads(lease)
        if holder["host"] == socket.gethostname() and os.name == "posix":  # On Windows, that signal is Ctrl-C.
            os.kill(holder["process"], 0)
    except (OSError, ValueError, KeyError, TypeError) as error:  # An unreadable one may be half written.
        return not isinstance(error, ProcessLookupError)
    return True
