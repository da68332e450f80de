"""One quick pass over a file, for what its start cannot show: damage, text that does not decode, and overlong lines."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import TextIOWrapper

from gnce.rdf.files import decoded_blocks, encoding_of, is_cut_on_purpose, open_bytes

MAX_LINE_BYTES = 1 << 24
NAME_THE_ENCODING = "Save it as UTF-8 or, if it has no byte order mark, name its encoding: --set ingest.encoding=NAME"


@dataclass(frozen=True)
class Survey:
    encoding: str
    compressions: list[str]
    has_quotes: bool
    is_crlf: bool
    """Whether every line ends in CRLF, so that those within a long literal are a conversion's too."""
    has_long_line: bool
    digest: str


class _Tally:
    def __init__(self) -> None:
        self.line = self.longest = self.feeds = self.pairs = 0
        self.has_quotes, self.last = False, b""

    def add(self, block: bytes) -> None:
        ends = [end for end in (block.find(b"\n"), block.find(b"\r")) if end >= 0]
        self.longest = max(self.longest, self.line + min(ends, default=len(block)))
        self.line = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r")) if ends else self.line + len(block)
        if self.feeds == self.pairs:
            self.feeds += block.count(b"\n")
            self.pairs += (self.last + block).count(b"\r\n")
        self.has_quotes, self.last = self.has_quotes or b'"' in block, block[-1:]


def survey(name: str, encoding: str | None) -> Survey:
    tally, digest = _Tally(), hashlib.sha256()
    with open_bytes(name) as (file, compressions):
        encoding = encoding_of(file.peek(200), encoding)
        for block in filter(None, map(str.encode, decoded_blocks(file, name, encoding, NAME_THE_ENCODING))):
            tally.add(block)
            digest.update(block)
    is_crlf, has_long_line = 0 < tally.feeds == tally.pairs, tally.longest > MAX_LINE_BYTES
    return Survey(encoding, compressions, tally.has_quotes, is_crlf, has_long_line, digest.hexdigest()[:16])


@contextmanager
def open_text(name: str, encoding: str, newline: str | None = None) -> Iterator[TextIOWrapper]:
    """Of a file that has been surveyed. So all of it decodes, but for a last character that a preview cuts in two."""
    errors = "ignore" if is_cut_on_purpose(name) else "strict"
    with open_bytes(name) as (file, _):
        yield TextIOWrapper(file, "utf-8-sig" if encoding == "utf-8" else encoding, errors, newline)
