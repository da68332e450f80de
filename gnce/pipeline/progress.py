"""What a run shows while it works, on standard error."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from gnce.jit.compiling import is_compiling

_log = logging.getLogger(__name__)

_QUIET_SECONDS = 20
"""Between lines of progress, where there is no terminal to redraw. A shorter pause shows life sooner, in a longer log.
"""


class Progress:
    """The status line of a run: the stage, its time so far, and what it is doing."""

    def __init__(self) -> None:
        self._console = Console(file=sys.stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._detail = ""
        self._activities: list[str] = []

    @contextmanager
    def activity(self, text: str) -> Iterator[None]:
        """Show something that goes on beside the stages, such as the start of Spark, while the block runs."""
        self._activities.append(text)
        try:
            yield
        finally:
            self._activities.remove(text)

    def detail(self, text: str) -> None:
        """Show what the running stage is doing now. An empty text keeps the last one."""
        self._detail = text or self._detail

    @contextmanager
    def stage(self, name: str, tasks: Callable[[], str] = str) -> Iterator[None]:
        """Show a stage's status while the block runs. `tasks` describes the progress of its Spark tasks."""
        self._detail, started, finished = "", time.monotonic(), threading.Event()

        def line() -> str:
            parts = filter(
                None, [self._detail, *self._activities, "compiling kernels (once)" * is_compiling(), tasks()]
            )
            return f"{name:<11}{time.monotonic() - started:5.0f} s  {', '.join(parts)}"

        def watch() -> None:
            if not self._console.is_terminal:
                while not finished.wait(_QUIET_SECONDS):
                    _log.info(line() + " ...")
                return
            with self._console.status(name) as status:
                while not finished.wait(0.5):
                    status.update(Text(line()))

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()
