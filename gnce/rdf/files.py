"""A user's file as bytes or text. Its content, and not its name, tells its compression and its encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from gnce.errors import GnceError, require_extras
from gnce.storage.locations import Location, local_path

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_ARCHIVE = re.compile(rb"PK\x03\x04|PK\x05\x06|.{257}ustar[ \0]", re.DOTALL)
_OFFICE = rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(?:\[Content_Types\]|_rels/|xl/|mimetypeapplication/vnd\.oasis)"
_FOREIGN = {
    _OFFICE: "a spreadsheet or another office document. Save its sheet as CSV.",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive, and gnce opens only zip and tar. Unpack it.",
    rb"\$HDT": "HDT, which gnce does not read. Convert it to N-Triples, as with hdt2rdf.",
    rb"SQLite format 3\0": "an SQLite database. Export its triples as CSV.",
}
"""The first bytes of formats that gnce does not read, and what to tell the user."""
_MARKS = {
    "utf-8": codecs.BOM_UTF8,
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-16-le": rb"<\0\?\0x\0",
    "utf-16-be": rb"\0<\0\?\0x",
}
"""Byte order marks, and the start of an XML declaration, which serves as one."""
_XML_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_MAX_LAYERS = 3
"""The layers of compression that are undone. A limit stops a file that decompresses to itself."""
_BUFFER = 1 << 20
"""The bytes read at once. More need fewer calls, and more memory for each open file."""
MAX_TEXT_BYTES = 1 << 28
"""The most that `read_text` takes. More admits larger workloads, and lets a small compressed file fill more memory."""
SAVE_AS_UTF8 = "Save it as UTF-8."


class ArchiveError(GnceError):
    """A zip or tar file, where one file's content was wanted."""


class InMemoryFile(str):
    """A file's name that carries the file's content, or only its start. Readers take it in place of a location."""

    content: bytes
    is_complete: bool

    def __new__(cls, name: str, content: bytes, is_complete: bool = True) -> "InMemoryFile":
        held = super().__new__(cls, name)
        held.content, held.is_complete = content, is_complete
        return held


def is_truncated_file(location: Location) -> bool:
    """Whether only the file's start is there, as in a preview. Readers then accept that it ends abruptly."""
    return isinstance(location, InMemoryFile) and not location.is_complete


def _open_raw(location: Location) -> Any:
    if isinstance(location, InMemoryFile):
        return io.BufferedReader(io.BytesIO(location.content))
    if path := local_path(location):
        return path.open("rb", buffering=_BUFFER)
    require_extras("s3")
    from gnce.storage.remote import open_filesystem

    files, path_within = open_filesystem(os.fspath(location))
    return io.BufferedReader(files.open_input_stream(path_within, compression=None), _BUFFER)


def _opened(location: Location) -> Any:
    try:
        return _open_raw(location)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise GnceError(f"{location} cannot be read: {cause}. Check the path.") from None


def read_raw(location: Location) -> bytes:
    """Read a small file without decompressing it."""
    with _opened(location) as file:
        return bytes(file.read())


def _decompress(file: Any, compression: str) -> Any:
    if compression != "zstd":
        return {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}[compression](file)  # type: ignore[operator]
    require_extras("s3")
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


class _Checked(io.RawIOBase):
    """Reports a failure to decompress as a damaged file, so that it is not taken for an error of the parser."""

    def __init__(self, file: Any, location: Location, compression: str) -> None:
        self._file, self._location, self._compression = file, location, compression

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return int(self._file.readinto(buffer))
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise GnceError(
                f"{self._location} is a cut-off or damaged {self._compression} file ({error}). Fetch or write it again."
            ) from None


@contextmanager
def open_bytes(location: Location, may_be_archive: bool = False) -> Iterator[tuple[io.BufferedReader, list[str]]]:
    """Yield the decompressed content, and the compressions that were undone.

    Raises ArchiveError for a zip or tar file, unless `may_be_archive`.
    """
    with ExitStack() as opened:
        file = opened.enter_context(_opened(location))
        layers: list[str] = []
        while found := [name for name, magic in _COMPRESSIONS.items() if re.match(magic, file.peek(16))]:
            if len(layers) == _MAX_LAYERS:
                raise GnceError(f"{location} is compressed more than {_MAX_LAYERS} times over. Unpack it first.")
            layers += found
            inner = opened.enter_context(_decompress(file, found[0]))
            file = io.BufferedReader(_Checked(inner, location, found[0]), _BUFFER)
        start = file.peek(512)[:512]
        for magic, kind in _FOREIGN.items():
            if re.match(magic, start, re.DOTALL):
                raise GnceError(f"{location} is {kind}")
        if _ARCHIVE.match(start) and not may_be_archive:
            raise ArchiveError(f"{location} is a zip or tar archive. Unpack it, and name what it holds.")
        yield file, layers


def encoding_of(start: bytes, given: str | None = None) -> str:
    """Return the encoding that a byte order mark, the user or an XML declaration gives, in that order, or UTF-8."""
    if stated := next((name for name, mark in _MARKS.items() if re.match(mark, start)), given):
        return stated
    with suppress(LookupError, UnicodeError):
        # Some programs declare UTF-16 and write UTF-8. A declaration that is not in its own encoding says nothing.
        if (declared := _XML_ENCODING.match(start)) and "<?xml".encode(name := declared[1].decode()) == b"<?xml":
            return codecs.lookup(name).name.replace("ascii", "utf-8")
    return "utf-8"


def undecodable(name: Location, encoding: str, line: int | None, advice: str) -> GnceError:
    return GnceError(f"{name} is not {encoding.upper()}{f' in line {line}' if line else ''}. {advice}")


def decoded_blocks(file: io.BufferedReader, location: Location, encoding: str, advice: str) -> Iterator[str]:
    """Decode a file block by block. A byte that does not decode raises an error with its line and `advice`."""
    decoder, feeds, returns, is_end = codecs.getincrementaldecoder(encoding)(), 0, 0, False
    while not is_end:
        is_end = not (block := file.read(_BUFFER))
        try:
            text = decoder.decode(block, final=is_end and not is_truncated_file(location))
        except UnicodeError as error:
            bad = len(error.object) - error.start if isinstance(error, UnicodeDecodeError) else len(block)
            text = decoder.decode(block[:-bad]) if bad < len(block) else ""
            line = max(feeds + text.count("\n"), returns + text.count("\r")) + 1
            raise undecodable(location, encoding, line, advice) from None
        feeds, returns = feeds + text.count("\n"), returns + text.count("\r")
        yield text


def refuse_wide_text(location: Location, start: str, encoding: str, advice: str) -> None:
    """Refuse UTF-16 or UTF-32 with no byte order mark, which may decode as UTF-8 with NULs between its letters."""
    if re.match(r"\0{0,3}(?:[\t-~]\0{1,3}){2}", start):
        raise undecodable(location, encoding, 1, f"It may be UTF-16 with no byte order mark. {advice}")


def read_text(location: Location) -> str:
    """Read a whole text file, such as a query or a workload."""
    blocks, size = list[str](), 0
    with open_bytes(location) as (file, _):
        encoding = encoding_of(file.peek(200))
        for block in decoded_blocks(file, location, encoding, SAVE_AS_UTF8):
            blocks.append(block)
            if (size := size + len(block.encode())) > MAX_TEXT_BYTES:
                raise GnceError(f"{location} holds more than the limit of {MAX_TEXT_BYTES:,} bytes. Split it.")
    refuse_wide_text(location, blocks[0], encoding, SAVE_AS_UTF8)
    return "".join(blocks).removeprefix("\ufeff")
