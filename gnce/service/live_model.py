"""The model that answers requests, which is replaced whenever the work directory publishes another."""

import logging
import threading
from collections.abc import Mapping
from typing import Any

from gnce.estimator.estimator import Estimator
from gnce.storage.locations import Location
from gnce.storage.stores import open_store
from gnce.storage.workdir import POINTER

logger = logging.getLogger(__name__)

_POLL_SECONDS = 1.0
"""Between reads of the pointer to the live model. A shorter pause finds a new model sooner, and asks the store more."""
_MAX_SECONDS_BETWEEN_TRIES = 60
"""After a failure the pause doubles, up to this. A longer one spares a failing store, and recovers later."""


class LiveModel:
    """Holds the current `estimator`. A request reads that attribute once, so a new model does not disturb it."""

    def __init__(self, location: Location, budgets: Mapping[str, Any] | None, prefixes: dict[str, str]) -> None:
        """`budgets` are keyword arguments of `gnce.load`."""
        self._location, self._budgets, self._prefixes = location, budgets or {}, prefixes
        self._store, self._stopped = open_store(location, to_read=True), threading.Event()
        self._pointer = self._store.read(POINTER)
        self.estimator = self._load()
        self.failure: str | None = None
        """Why the published model is not the one in use."""

    def _load(self) -> Estimator:
        estimator = Estimator(self._location, prefixes=self._prefixes, **self._budgets)
        # Here, so that no request waits for a kernel, for the grammar, or for the measurement of time.
        estimator.estimate("SELECT * { ?s ?p [] }")
        estimator.estimate_many(["SELECT * { ?s ?p ?o }"])
        estimator.with_budget(time_budget=1.0)
        return estimator

    def refresh(self) -> None:
        """Load the published model if it has changed. If that fails, keep the one in use, and set `failure`."""
        try:
            if (pointer := self._store.read(POINTER)) != self._pointer:
                self.estimator, self._pointer = self._load(), pointer
                logger.info("Now serving model %s", self.estimator.version)
            self.failure = None
        except Exception as error:  # Whatever it is, the model in use still answers.
            if self.failure != str(error):
                logger.warning("still serving model %s: %s", self.estimator.version, error)
            self.failure = str(error)

    def watch(self) -> None:
        """Refresh the model regularly until `stop` is called."""
        pause = _POLL_SECONDS
        while not self._stopped.wait(pause):
            self.refresh()
            pause = min(2 * pause, _MAX_SECONDS_BETWEEN_TRIES) if self.failure else _POLL_SECONDS

    def stop(self) -> None:
        self._stopped.set()
