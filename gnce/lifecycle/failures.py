"""The history's record of a run that ends badly: one that fails, is refused, is interrupted or is killed."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gnce.errors import GnceError, StageError
from gnce.storage.decisions import UNDER_WAY, Details, SourceRefusedError, record_decision, record_killed_run
from gnce.storage.locations import Location
from gnce.storage.locking import locked
from gnce.storage.workdir import Workdir, now

_CANNOT_WRITE = OSError, GnceError, StageError


@contextmanager
def failure_recorded(location: Location, command: str) -> Iterator[None]:
    """Record any error of the block in the history, and raise it again.

    It goes around a whole command, so that it also sees errors from before the lock is taken. It takes the lock itself.
    """
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        # There may be no work directory, no room in it, or another run that holds it. The first error matters more.
        with suppress(*_CANNOT_WRITE), locked((workdir := Workdir.open(location)).store):
            record_killed_run(workdir)
            outcome, reason, details = _describe(error)
            record_decision(workdir, command, outcome, reason, **details)
        raise


def _describe(error: BaseException) -> tuple[str, str, Details]:
    """Return the outcome, the reason and the details of the decision that records an error."""
    if isinstance(error, SourceRefusedError):
        return "refused", str(error), Details(source=error.size) if error.size else Details()
    if isinstance(error, KeyboardInterrupt):
        return "failed", "The run was interrupted.", Details()
    reason = str(error) if isinstance(error, GnceError | StageError) else f"{type(error).__name__}: {error}"
    return "failed", " ".join(reason.split()), Details()


@contextmanager
def marked_under_way(workdir: Workdir, command: str) -> Iterator[None]:
    """Keep a marker file while the block runs, by which the next run can record a killed one. It needs the lock."""
    workdir.write(UNDER_WAY, {"command": command, "started": now()})
    try:
        yield
    finally:
        with suppress(*_CANNOT_WRITE):
            workdir.store.remove(UNDER_WAY)
