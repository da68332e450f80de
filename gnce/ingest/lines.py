"""Text files as lines: one pass that checks a whole file, and the lines of a byte range as Arrow arrays.

A line ends in LF, CRLF or CR, and belongs to the byte range that holds its first byte.
"""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import TextIOWrapper
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnce.errors import GnceError
from gnce.rdf.files import decoded_blocks, encoding_of, is_truncated_file, open_bytes
from gnce.storage.remote import open_filesystem

MAX_LINE_BYTES = 1 << 24
"""A higher limit admits longer literals, and lets a file with no line breaks take more memory."""
_BLOCK_BYTES = 1 << 23
"""The bytes in one batch of lines. More spread Arrow's overhead for each call, and take more memory in each task."""
_LINE_END = re.compile(rb"\r\n?|\n")
NAME_THE_ENCODING = "Save it as UTF-8 or, if it has no byte order mark, name its encoding: --set ingest.encoding=NAME"


@dataclass(frozen=True)
class TextScan:
    """What a file's start cannot show, and a pass over all of it does."""

    encoding: str
    compressions: list[str]
    has_quotes: bool
    is_crlf: bool
    """Whether every line ends in CRLF. If so, those within a multi-line literal come from a conversion too."""
    has_long_line: bool
    digest: str


class _LineScanner:
    """Tracks the longest line, the kinds of line break and any quote, over the blocks of a file."""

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


def scan_text(name: str, encoding: str | None) -> TextScan:
    """Read a whole file once. Raises if it is damaged or does not decode."""
    scanner, digest = _LineScanner(), hashlib.sha256()
    with open_bytes(name) as (file, compressions):
        encoding = encoding_of(file.peek(200), encoding)
        for block in filter(None, map(str.encode, decoded_blocks(file, name, encoding, NAME_THE_ENCODING))):
            scanner.add(block)
            digest.update(block)
    is_crlf, has_long_line = 0 < scanner.feeds == scanner.pairs, scanner.longest > MAX_LINE_BYTES
    return TextScan(encoding, compressions, scanner.has_quotes, is_crlf, has_long_line, digest.hexdigest()[:16])


@contextmanager
def open_text(name: str, encoding: str, newline: str | None = None) -> Iterator[TextIOWrapper]:
    """Open a file that `scan_text` has checked. All of it decodes, but for a last character that a preview cuts."""
    errors = "ignore" if is_truncated_file(name) else "strict"
    with open_bytes(name) as (file, _):
        yield TextIOWrapper(file, "utf-8-sig" if encoding == "utf-8" else encoding, errors, newline)


class ByteRange(NamedTuple):
    location: str
    start: int = 0
    end: int | None = None
    """None stands for the whole file, which may then be compressed."""


def long_line_error(name: str) -> GnceError:
    return GnceError(f"{name} has a line longer than the limit of {MAX_LINE_BYTES:,} bytes. Put one triple a line.")


def _line_start(file: pa.NativeFile, position: int) -> int:
    """Return the offset of the first line that starts at or after `position`."""
    if not 0 < position < file.size():
        return min(position, file.size())
    for size in (1 << 12, MAX_LINE_BYTES + 2):
        text = file.read_at(size, position - 1)
        if (found := _LINE_END.search(text)) and found.end() < size:
            return position - 1 + found.end()
    return position - 1 + len(text)  # The file's end, or within a line that the previous range refuses.


def _chunks(byte_range: ByteRange) -> Iterator[bytes]:
    if byte_range.end is None:
        with open_bytes(byte_range.location) as (stream, _):
            yield from iter(lambda: stream.read(_BLOCK_BYTES), b"")
        return
    files, path = open_filesystem(byte_range.location)
    with files.open_input_file(path) as file:
        start, end = _line_start(file, byte_range.start), _line_start(file, byte_range.end)
        for position in range(start, end, _BLOCK_BYTES):
            yield file.read_at(min(_BLOCK_BYTES, end - position), position)


def _split(text: bytes, end: int) -> pa.Array:
    """Split text[:end] into lines. It must not include the last line's line break."""
    offsets = pa.py_buffer(np.array([0, end], np.int32))
    return pc.split_pattern(pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(text)]), "\n").values


def read_lines(byte_range: ByteRange, name: str) -> Iterator[pa.Array]:
    """Yield the range's lines in batches, without line breaks. `name` is what errors call the file."""
    rest, ended_in_return = b"", False
    for chunk in _chunks(byte_range):
        text = rest + (chunk.removeprefix(b"\n") if ended_in_return else chunk)
        ended_in_return = chunk.endswith(b"\r")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = text.rfind(b"\n")
        if (text.find(b"\n") if end >= 0 else len(text)) > MAX_LINE_BYTES:
            raise long_line_error(name)
        rest = text[end + 1 :]
        if end >= 0:
            yield _split(text, end)
    if rest:
        yield _split(rest, len(rest))
