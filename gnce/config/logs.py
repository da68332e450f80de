"""gnce's modules log to children of the logger "gnce". Commands and pipeline runs show that on standard error."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class _StandardError(logging.Handler):
    """Prints to standard error. It looks the stream up each time, since a progress display may replace it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def messages_shown() -> Iterator[None]:
    """Show gnce's messages on standard error during the block, unless the program has given the logger a handler."""
    logger = logging.getLogger("gnce")
    if logger.handlers:
        yield
        return
    handler, level, propagates = _StandardError(), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(level or logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates
