"""One quick pass over a file, for what its start cannot show: damage, the encoding, and overlong lines."""

import codecs
import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader, TextIOWrapper

from gnce.errors import GnceError
from gnce.rdf.files import open_bytes, wide_encoding

MAX_LINE_BYTES = 1 << 24
_BLOCK = 1 << 20
_DECLARED = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


@dataclass(frozen=True)
class Survey:
    encoding: str
    is_guess: bool
    """Whether the encoding is Windows-1252 for want of any sign of another."""
    compressions: list[str]
    has_quotes: bool
    is_crlf: bool
    """Whether every line ends in CRLF, so that those within a long literal are a conversion's too."""
    has_long_line: bool
    digest: str


def declared_encoding(start: bytes) -> str | None:
    """What a file says of itself, unless that is UTF-8, which is often said and not done."""
    if wide := wide_encoding(start):
        return wide
    try:
        name = codecs.lookup(match[1].decode()).name if (match := _DECLARED.match(start)) else "utf-8"
    except LookupError:
        return None
    return None if name.startswith(("utf", "ascii")) else name


class Utf8Vote:
    """A file in which most characters past ASCII are not UTF-8 is taken for Windows-1252."""

    def __init__(self) -> None:
        self._decoder = codecs.getincrementaldecoder("utf-8")("ignore")
        self.against = 0
        """The bytes that are not UTF-8, less the characters past ASCII that are. Those of a file's stretches add up."""

    def add(self, block: bytes) -> None:
        if not block.isascii():
            valid = self._decoder.decode(block)
            self.against += len(block) - len(valid.encode()) - (len(valid) - len(valid.encode("ascii", "ignore")))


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


def survey(name: str, encoding: str | None, most_bytes: int | None = None) -> Survey:
    """`most_bytes` cuts the pass short, unless the file is compressed, and so may turn out damaged at its end."""
    tally, vote, digest, size = _Tally(), Utf8Vote(), hashlib.sha256(), 0
    with open_bytes(name) as (file, compressions):
        encoding = wide_encoding(file.peek(4)) or encoding or declared_encoding(file.peek(200))
        for block in _blocks(file, encoding):
            tally.add(block)
            vote.add(block)
            digest.update(block)
            size += len(block)
            if most_bytes and size > most_bytes and not compressions:
                break
    is_guess = not encoding and vote.against > 0
    return Survey(
        codecs.lookup(encoding or ("cp1252" if is_guess else "utf-8")).name,
        is_guess,
        compressions,
        tally.has_quotes,
        0 < tally.feeds == tally.pairs,
        tally.longest > MAX_LINE_BYTES,
        digest.hexdigest()[:16],
    )


def _blocks(file: BufferedReader, encoding: str | None) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
    while block := file.read(_BLOCK):
        yield decoder.decode(block).encode() if decoder else block


@contextmanager
def open_text(name: str, encoding: str, newline: str | None = None) -> Iterator[TextIOWrapper]:
    with open_bytes(name) as (file, _):
        try:
            yield TextIOWrapper(file, "utf-8-sig" if encoding == "utf-8" else encoding, newline=newline)
        except UnicodeError as error:
            raise GnceError(
                f"{name} is not {encoding.upper()} throughout ({error}). Save it as UTF-8, or set ingest.encoding."
            ) from None
