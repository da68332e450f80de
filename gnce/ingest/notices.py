"""What the readers of files tell the user, kept short for a folder of thousands."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from gnce.errors import GnceError

_MOST_ALIKE = 4


class _Digest(logging.Handler):
    def __init__(self, shown_names: Mapping[str, str]) -> None:
        super().__init__()
        self._shown_names, self.kinds = shown_names, Counter[tuple[int, str]]()

    def renamed(self, text: str) -> str:
        for path, name in sorted(self._shown_names.items(), reverse=True):
            text = text.replace(path, name)
        return text

    def emit(self, record: logging.LogRecord) -> None:
        kind = record.levelno, record.getMessage().partition(" ")[0]
        self.kinds[kind] += 1
        if self.kinds[kind] <= _MOST_ALIKE:
            logging.getLogger("gnce").log(record.levelno, "%s", self.renamed(record.getMessage()))


@contextmanager
def digested_notices(shown_names: Mapping[str, str]) -> Iterator[None]:
    """Past a few that start with one word, they are counted. In them and in errors, temporary paths are renamed."""
    logger, digest = logging.getLogger("gnce.ingest"), _Digest(shown_names)
    if logger.handlers:
        yield
        return
    logger.addHandler(digest)
    logger.propagate = False
    try:
        yield
    except GnceError as error:
        error.args = (digest.renamed(str(error)),)
        raise
    finally:
        logger.removeHandler(digest)
        logger.propagate = True
        for (level, start), count in digest.kinds.items():
            if count > _MOST_ALIKE:
                logger.log(
                    level, "%s", f"{count - _MOST_ALIKE:,} more notices that start with {start!r} are not shown."
                )
