"""The model that requests are answered with, which follows the work directory's pointer."""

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
_MOST_SECONDS_BETWEEN_TRIES = 60


class LiveModel:
    def __init__(self, location: Location, budgets: Mapping[str, Any] | None, prefixes: dict[str, str]) -> None:
        """`budgets` are those that `gnce.load` takes."""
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
        pause = _POLL_SECONDS
        while not self._stopped.wait(pause):
            self.refresh()
            pause = min(2 * pause, _MOST_SECONDS_BETWEEN_TRIES) if self.failure else _POLL_SECONDS

    def stop(self) -> None:
        self._stopped.set()
