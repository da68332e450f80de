"""The first triples of each source, from its start alone."""

import logging
from collections.abc import Iterator
from itertools import islice
from typing import IO, TYPE_CHECKING, NamedTuple

import pyarrow as pa

from gnce.errors import GnceError
from gnce.ingest.archives import checked, members_of
from gnce.ingest.detection import LINES_OF_TURTLE, SAMPLE_BYTES
from gnce.ingest.endpoint.client import check_url, file_name, probe_endpoint, with_retries
from gnce.ingest.endpoint.dumps import check_reply, client_for_files
from gnce.ingest.formats.cells import joined
from gnce.ingest.formats.documents import SYNTAXES
from gnce.ingest.formats.layouts import SAMPLE_ROWS, Layout, described, named_roles, table_layout
from gnce.ingest.formats.ntriples import DEFAULT_GRAPH, text_of
from gnce.ingest.listing import STANDARD_INPUT, is_side_file, is_stream, is_url, list_entries, open_stream
from gnce.ingest.preparing import Dialect, format_of, lines_in, prepare
from gnce.rdf.files import ArchiveError, InMemoryFile, open_bytes
from gnce.storage.parquet import read_batches

if TYPE_CHECKING:
    from gnce.config.settings import IngestSettings, Settings

_log = logging.getLogger(__name__)

_MAX_FILES, _LINES, _TRIPLES = 10, 1000, 5
"""The files opened, the lines parsed and the triples shown. More show more problems, and take longer."""
_FETCHED_BYTES = 1 << 21
"""How much of a URL, a stream or an archive's member is read. It exceeds one block of bzip2, so that some decodes."""
_NAMES = SYNTAXES | {
    "ntriples": "N-Triples",
    "nquads": "N-Triples or N-Quads",
    "gcare": "numbered vertices and edges",
    LINES_OF_TURTLE: "Turtle with a triple a line",
}


class Preview(NamedTuple):
    name: str
    format: str
    triples: list[tuple[str, str, str]]
    problems: list[str]


def _preview_lines(name: str, kind: str, dialect: Dialect, lines: list[bytes]) -> Preview:
    rows = dialect.parse(pa.array(lines, pa.binary())).sort_by("row").to_pylist()
    triples = [(row["subject"], row["predicate"], row["object"]) for row in rows if row["subject"]]
    problems = [f"{row['problem']}: {text_of(lines[row['row']])[:120]!r}" for row in rows if not row["subject"]]
    return Preview(name, kind, triples[:_TRIPLES], problems[:3])


def _start_of(name: str, file: IO[bytes], is_truncated: bool = False) -> InMemoryFile:
    """Read the whole lines at the start of a decompressed stream."""
    content = bytearray()
    try:
        while len(content) <= SAMPLE_BYTES and (block := file.read1(1 << 14)):  # type: ignore[attr-defined]
            content += block
    except GnceError:
        if not (is_truncated and content):
            raise
    if not is_truncated and len(content) <= SAMPLE_BYTES:
        return InMemoryFile(name, bytes(content))
    end = content.rfind(b"\n") + 1 or len(content)
    return InMemoryFile(name, bytes(content[: end + (content[end : end + 1] == b"\0")]), is_complete=False)


def _preview_file(name: str, settings: "IngestSettings", is_named: bool = True) -> Iterator[Preview]:
    try:
        with open_bytes(name) as (file, _):
            start = _start_of(name, file, isinstance(name, InMemoryFile) and not name.is_complete)
    except ArchiveError:
        yield from _preview_archive(name, settings)
        return
    if (kind := format_of(start, settings, is_named)) == "parquet":
        yield _preview_parquet(name, settings)
    elif kind:
        prepared, lines = prepare(start, kind, settings), list[bytes]()
        try:
            lines.extend(islice(lines_in(start, prepared), _LINES))
        except GnceError:
            if start.is_complete or not lines:
                raise
        yield _preview_lines(
            name, _NAMES.get(kind) or described(prepared.layout or Layout(",")), prepared.dialect, lines
        )


def _preview_archive(name: str, settings: "IngestSettings") -> Iterator[Preview]:
    if isinstance(name, InMemoryFile):
        yield Preview(name, "an archive. Save it to a file to look into it", [], [])
        return
    with checked(name):
        for member, content in members_of(name):
            if content and not is_side_file(member) and (start := content.read(_FETCHED_BYTES)):
                held = InMemoryFile(f"{name}/{member.removeprefix('./')}", start, len(start) < _FETCHED_BYTES)
                yield from _preview_file(held, settings, is_named=False)
                if not held.is_complete:  # Reaching the next member means decompressing all of this one.
                    return


def _preview_parquet(name: str, settings: "IngestSettings") -> Preview:
    if isinstance(name, InMemoryFile) or (batch := next(read_batches([name]), None)) is None:
        return Preview(name, "Parquet", [], [])
    rows = list(zip(*(column.to_pylist() for column in batch[:SAMPLE_ROWS].columns), strict=True))
    positions, layout = table_layout(name, batch.schema.names, rows, settings)
    lines = [
        joined(None if row[position] is None else str(row[position]) for position in positions).encode() for row in rows
    ]
    kind = f"Parquet, whose {named_roles(layout, [batch.schema.names[position] for position in positions])}"
    return _preview_lines(name, kind, Dialect(layout), lines)


def _preview_url(url: str, settings: "Settings") -> Iterator[Preview]:
    check_url(url)
    once = settings.endpoint.model_copy(update={"retries": 0})
    graphs = [graph for graph in settings.ingest.graphs if graph != DEFAULT_GRAPH]
    if (rows := probe_endpoint(url, once, f"SELECT ?s ?p ?o {{ ?s ?p ?o }} LIMIT {_TRIPLES}", graphs)) is not None:
        yield Preview(url, "a SPARQL endpoint", [(row["s"], row["p"], row["o"]) for row in rows], [])
        return

    def fetch_start() -> bytes:
        with client_for_files(once) as client, client.stream("GET", url) as reply:
            check_reply(url, reply)
            return next(reply.iter_raw(_FETCHED_BYTES), b"")

    start = with_retries(fetch_start, url, 0, "Check the address.")
    found = _preview_file(InMemoryFile(file_name(url), start, len(start) < _FETCHED_BYTES), settings.ingest)
    yield from (preview._replace(name=url) for preview in found)


def previews_of(name: str, settings: "Settings") -> Iterator[Preview]:
    """Yield a preview of each file that `name` stands for. It is as `gnce ingest` takes it, but a path is absolute."""
    if is_url(name):
        yield from _preview_url(name, settings)
    elif is_stream(name):
        with open_stream(name) as stream:
            start, shown = stream.read(_FETCHED_BYTES), "standard input" if name in STANDARD_INPUT else name
        yield from _preview_file(InMemoryFile(shown, start, len(start) < _FETCHED_BYTES), settings.ingest)
    else:
        entries = list_entries(name)
        for entry in entries[:_MAX_FILES]:
            if entry.kind == "file":
                yield from islice(_preview_file(entry.name, settings.ingest, entry.is_named), _MAX_FILES)
            else:
                yield Preview(entry.name, "a table that Spark reads. `gnce ingest` shows its first triples", [], [])
        if len(entries) > _MAX_FILES:
            _log.info(f"{len(entries) - _MAX_FILES:,} more files in {name} were not looked into.")
