"""Prepares a graph file for parallel parsing: as lines of UTF-8, with the dialect in which to parse them."""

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
from gnce.ingest.formats.columns import SideFileError, positions_by_name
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
from gnce.ingest.lines import MAX_LINE_BYTES, ByteRange, TextScan, long_line_error, open_text, read_lines, scan_text
from gnce.rdf import gcare
from gnce.rdf.files import ArchiveError, encoding_of, open_bytes

_log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from gnce.config.settings import IngestSettings

_RDF_LINES = ("ntriples", "nquads", LINES_OF_TURTLE)


@dataclass(frozen=True)
class Dialect:
    """How to parse a line: as a row of a table, or as N-Triples or N-Quads."""

    layout: Layout | None = None
    """The table's layout, or None for N-Triples and N-Quads."""
    is_quads: bool = False
    graphs: tuple[str, ...] = ()

    def parse(self, lines: pa.Array) -> pa.Table:
        return parse_rows(lines, self.layout) if self.layout else parse_lines(lines, self.is_quads, self.graphs)


@dataclass(frozen=True)
class PreparedFile:
    dialect: Dialect
    is_compressed: bool
    has_line_numbers: bool
    """Whether the lines are numbered as in the user's file, so that an error can name one."""
    digest: str | None
    """A digest of the content, or None if the file has not been read through."""
    converted: Iterator[str] | None = None
    """The converted lines, or None if the file itself has them in UTF-8."""
    layout: Layout | None = None
    """A table's layout before any conversion."""


def format_of(name: str, settings: "IngestSettings", is_named: bool = True) -> str | None:
    """Return a file's format, from its start alone, and refuse what is plainly no graph.

    A side file, such as a list of entities, gives None, unless the user named it.
    """
    try:
        sample, is_complete = read_sample(name, settings.encoding)
        refuse_signed_text(name, sample)
        if settings.format != "auto" and not sample.startswith("PAR1"):
            return settings.format
        kind = detect_format(name, sample, is_complete, settings.strict)
        if kind in ("csv", "tsv") and not settings.columns and settings.header is not False:
            header = split_cells(sample.lstrip().partition("\n")[0], find_delimiter(sample) or ",", True)
            positions_by_name(header, [], name)  # It raises for a property graph's nodes, and for edges with no type.
        return "trig" if kind == LINES_OF_TURTLE and settings.base else kind
    except ArchiveError:
        return "archive"
    except SideFileError as error:
        if is_named:
            raise
        _log.info(f"Skipped {name}, which{re.split('[:.] ', str(error).removeprefix(name))[0]}.")
        return None


def prepare_without_scan(name: str, kind: str, settings: "IngestSettings") -> PreparedFile | None:
    """Prepare N-Triples or N-Quads in UTF-8 with no pass over them, or return None for any other file.

    The parser reports a line that does not decode.
    """
    if kind not in _RDF_LINES:
        return None
    with open_bytes(name) as (file, compressions):
        is_utf8 = encoding_of(file.peek(200), settings.encoding) == "utf-8"
    dialect = Dialect(None, kind != "ntriples", tuple(settings.graphs))
    return PreparedFile(dialect, bool(compressions), True, None) if is_utf8 else None


def turtle_fallback(settings: "IngestSettings") -> tuple[str, "IngestSettings"]:
    """Return the format and settings for a file that starts as N-Triples but goes on as Turtle.

    Bad statements are skipped, so that a bad line costs only itself, as it does in N-Triples.
    """
    return "trig", settings.model_copy(update={"skip_bad_statements": True})


def prepare(name: str, kind: str, settings: "IngestSettings") -> PreparedFile:
    """Scan a file of the format `kind`, and set up its conversion if it needs one. That runs lazily."""
    scan = scan_text(name, settings.encoding)
    if scan.has_long_line and kind not in SYNTAXES:
        raise long_line_error(name)
    dialect, lines, layout = Dialect(), None, None
    if kind in SYNTAXES:
        lines = convert_document(name, kind, scan, settings)
    elif kind == "gcare":
        lines = gcare.graph_lines(_text_lines(name, scan))
    elif kind in _RDF_LINES:
        dialect = Dialect(None, kind != "ntriples", tuple(settings.graphs))
    else:
        sample = read_sample(name, scan.encoding)[0]
        layout = find_layout(name, sample, kind, settings)
        _log.info(f"Read {name} as {described(layout)}:{first_triples(sample.encode().splitlines(), layout)}")
        dialect = Dialect(replace(layout, is_quoted=False))
        if layout.is_quoted and scan.has_quotes:  # A quoted cell may span lines.
            dialect = Dialect(replace(layout, delimiter=UNIT_SEPARATOR, is_quoted=False, skipped=()))
            lines = _unquoted_rows(name, scan, layout)
    if lines is None and scan.encoding == "utf-8":
        return PreparedFile(dialect, bool(scan.compressions), True, scan.digest, None, layout)
    return PreparedFile(
        dialect, False, kind not in (*SYNTAXES, "gcare"), scan.digest, lines or _text_lines(name, scan), layout
    )


def lines_in(name: str, prepared: PreparedFile) -> Iterator[bytes]:
    """Yield a prepared file's lines, without their line breaks."""
    for text in prepared.converted or ():
        yield from text.encode().splitlines()
    for batch in () if prepared.converted else read_lines(ByteRange(name), name):
        yield from batch.to_pylist()


def _text_lines(name: str, scan: TextScan, newline: str | None = None) -> Iterator[str]:
    with open_text(name, scan.encoding, newline) as text:
        yield from text


def _unquoted_rows(name: str, scan: TextScan, layout: Layout) -> Iterator[str]:
    """Convert CSV to lines joined by UNIT_SEPARATOR. Blank lines pad a multi-line row, to keep the numbering."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in _text_lines(name, scan, "" if layout.keeps_spaces and not scan.is_crlf else None):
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
