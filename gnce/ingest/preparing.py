"""A graph file as lines of UTF-8, and the dialect in which to parse them."""

import csv
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pyarrow as pa

from gnce.errors import GnceError
from gnce.ingest.detection import LINES_OF_TURTLE, detect_format, read_sample
from gnce.ingest.formats.cells import first_triples, joined, parse_rows
from gnce.ingest.formats.columns import SideFileError, named_places
from gnce.ingest.formats.documents import SYNTAXES, convert_document
from gnce.ingest.formats.layouts import (
    UNIT_SEPARATOR,
    Layout,
    described,
    find_delimiter,
    find_layout,
    split_cells,
    trimmed,
)
from gnce.ingest.formats.ntriples import parse_lines
from gnce.ingest.formats.signed_changes import refuse_signed_text
from gnce.ingest.lines import MAX_LINE_BYTES, ByteRange, Survey, long_line, open_text, read_lines, survey
from gnce.rdf import gcare
from gnce.rdf.files import ArchiveError, encoding_of, open_bytes

_log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from gnce.config.settings import IngestSettings

_RDF_LINES = ("ntriples", "nquads", LINES_OF_TURTLE)


@dataclass(frozen=True)
class Dialect:
    layout: Layout | None = None
    """Of a table. The lines are otherwise N-Triples."""
    is_quads: bool = False
    graphs: tuple[str, ...] = ()

    def parse(self, lines: pa.Array) -> pa.Table:
        return parse_rows(lines, self.layout) if self.layout else parse_lines(lines, self.is_quads, self.graphs)


@dataclass(frozen=True)
class PreparedFile:
    dialect: Dialect
    is_compressed: bool
    has_own_lines: bool
    """Whether a line's number is that in the user's file."""
    digest: str | None
    """Of the content, where it was read."""
    converted: Iterator[str] | None = None
    """Its lines, unless the file itself has them in UTF-8."""
    layout: Layout | None = None
    """Of a table, as the file has it."""


def format_of(name: str, settings: "IngestSettings", is_named: bool = True) -> str | None:
    """Quick, and refuses what is plainly no graph. None for a file in a folder that only comes with one."""
    try:
        sample, is_whole = read_sample(name, settings.encoding)
        refuse_signed_text(name, sample)
        if settings.format != "auto" and not sample.startswith("PAR1"):
            return settings.format
        kind = detect_format(name, sample, is_whole, settings.strict)
        if kind in ("csv", "tsv") and not settings.columns and settings.header is not False:
            named_places(split_cells(sample.lstrip().partition("\n")[0], find_delimiter(sample) or ",", True), [], name)
        return "trig" if kind == LINES_OF_TURTLE and settings.base else kind
    except ArchiveError:
        return "archive"
    except SideFileError as error:
        if is_named:
            raise
        _log.info(f"Skipped {name}, which{re.split('[:.] ', str(error).removeprefix(name))[0]}.")
        return None


def as_it_starts(name: str, kind: str, settings: "IngestSettings") -> PreparedFile | None:
    """N-Triples or N-Quads in UTF-8, with no pass over them. The parser reports a line that does not decode."""
    if kind not in _RDF_LINES:
        return None
    with open_bytes(name) as (file, compressions):
        is_utf8 = encoding_of(file.peek(200), settings.encoding) == "utf-8"
    dialect = Dialect(None, kind != "ntriples", tuple(settings.graphs))
    return PreparedFile(dialect, bool(compressions), True, None) if is_utf8 else None


def as_turtle(settings: "IngestSettings") -> tuple[str, "IngestSettings"]:
    """For a file that began in lines, and went on as Turtle. A bad line before that was promised to cost no more."""
    return "trig", settings.model_copy(update={"skip_bad_statements": True})


def prepare(name: str, kind: str, settings: "IngestSettings") -> PreparedFile:
    found = survey(name, settings.encoding)
    if found.has_long_line and kind not in SYNTAXES:
        raise long_line(name)
    dialect, lines, layout = Dialect(), None, None
    if kind in SYNTAXES:
        lines = convert_document(name, kind, found, settings)
    elif kind == "gcare":
        lines = gcare.graph_lines(_text_lines(name, found))
    elif kind in _RDF_LINES:
        dialect = Dialect(None, kind != "ntriples", tuple(settings.graphs))
    else:
        sample = read_sample(name, found.encoding)[0]
        layout = find_layout(name, sample, kind, settings)
        _log.info(f"Read {name} as {described(layout)}:{first_triples(sample.encode().splitlines(), layout)}")
        dialect = Dialect(replace(layout, is_quoted=False))
        if layout.is_quoted and found.has_quotes:  # A quoted cell may span lines.
            dialect = Dialect(replace(layout, delimiter=UNIT_SEPARATOR, is_quoted=False, skipped=()))
            lines = _unquoted_rows(name, found, layout)
    if lines is None and found.encoding == "utf-8":
        return PreparedFile(dialect, bool(found.compressions), True, found.digest, None, layout)
    return PreparedFile(
        dialect, False, kind not in (*SYNTAXES, "gcare"), found.digest, lines or _text_lines(name, found), layout
    )


def lines_in(name: str, prepared: PreparedFile) -> Iterator[bytes]:
    """Without their line breaks."""
    for text in prepared.converted or ():
        yield from text.encode().splitlines()
    for batch in () if prepared.converted else read_lines(ByteRange(name), name):
        yield from batch.to_pylist()


def _text_lines(name: str, found: Survey, newline: str | None = None) -> Iterator[str]:
    with open_text(name, found.encoding, newline) as text:
        yield from text


def _unquoted_rows(name: str, found: Survey, layout: Layout) -> Iterator[str]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in _text_lines(name, found, "" if layout.keeps_spaces and not found.is_crlf else None):
            is_skipped = not taken and (line.rstrip("\r\n") in layout.skipped or line.startswith("# "))
            taken.append(line)
            yield "\n" if is_skipped else line

    rows = csv.reader(lines(), delimiter=layout.delimiter, skipinitialspace=not layout.keeps_spaces, strict=True)
    try:
        for row in rows:
            cells = trimmed(row, layout.width)
            text = joined(row if layout.keeps_spaces else cells) if any(cells) else ""
            yield text + "\n" * len(taken)
            taken.clear()
    except csv.Error as error:
        raise GnceError(
            f"{name}, line {rows.line_num - len(taken) + 1}, is not valid CSV: {error}. "
            "Quote the whole cell, and double the quotes within it."
        ) from None
