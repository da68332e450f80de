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
from gnce.rdf.files import ArchiveError, HeldFile, open_bytes
from gnce.storage.parquet import read_batches

if TYPE_CHECKING:
    from gnce.config.settings import IngestSettings, Settings

_log = logging.getLogger(__name__)

_MOST_FILES, _LINES, _TRIPLES = 10, 1000, 5
_FETCHED_BYTES = 1 << 21  # More than a block of bzip2.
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


def _of_lines(name: str, kind: str, dialect: Dialect, lines: list[bytes]) -> Preview:
    rows = dialect.parse(pa.array(lines, pa.binary())).sort_by("row").to_pylist()
    triples = [(row["subject"], row["predicate"], row["object"]) for row in rows if row["subject"]]
    problems = [f"{row['problem']}: {text_of(lines[row['row']])[:120]!r}" for row in rows if not row["subject"]]
    return Preview(name, kind, triples[:_TRIPLES], problems[:3])


def _start_of(name: str, file: IO[bytes], is_cut: bool = False) -> HeldFile:
    """Whole lines of what may be compressed."""
    content = bytearray()
    try:
        while len(content) <= SAMPLE_BYTES and (block := file.read1(1 << 14)):  # type: ignore[attr-defined]
            content += block
    except GnceError:
        if not (is_cut and content):
            raise
    if not is_cut and len(content) <= SAMPLE_BYTES:
        return HeldFile(name, bytes(content))
    end = content.rfind(b"\n") + 1 or len(content)
    return HeldFile(name, bytes(content[: end + (content[end : end + 1] == b"\0")]), is_whole=False)


def _of_file(name: str, settings: "IngestSettings", is_named: bool = True) -> Iterator[Preview]:
    try:
        with open_bytes(name) as (file, _):
            start = _start_of(name, file, isinstance(name, HeldFile) and not name.is_whole)
    except ArchiveError:
        yield from _of_archive(name, settings)
        return
    if (kind := format_of(start, settings, is_named)) == "parquet":
        yield _of_parquet(name, settings)
    elif kind:
        prepared, lines = prepare(start, kind, settings), list[bytes]()
        try:
            lines.extend(islice(lines_in(start, prepared), _LINES))
        except GnceError:
            if start.is_whole or not lines:
                raise
        yield _of_lines(name, _NAMES.get(kind) or described(prepared.layout or Layout(",")), prepared.dialect, lines)


def _of_archive(name: str, settings: "IngestSettings") -> Iterator[Preview]:
    if isinstance(name, HeldFile):
        yield Preview(name, "an archive. Save it to a file to look into it", [], [])
        return
    with checked(name):
        for member, content in members_of(name):
            if content and not is_side_file(member) and (start := content.read(_FETCHED_BYTES)):
                held = HeldFile(f"{name}/{member.removeprefix('./')}", start, len(start) < _FETCHED_BYTES)
                yield from _of_file(held, settings, is_named=False)
                if not held.is_whole:  # The next may be hours away.
                    return


def _of_parquet(name: str, settings: "IngestSettings") -> Preview:
    if isinstance(name, HeldFile) or (batch := next(read_batches([name]), None)) is None:
        return Preview(name, "Parquet", [], [])
    rows = list(zip(*(column.to_pylist() for column in batch[:SAMPLE_ROWS].columns), strict=True))
    places, layout = table_layout(name, batch.schema.names, rows, settings)
    lines = [joined(None if row[place] is None else str(row[place]) for place in places).encode() for row in rows]
    kind = f"Parquet, whose {named_roles(layout, [batch.schema.names[place] for place in places])}"
    return _of_lines(name, kind, Dialect(layout), lines)


def _of_url(url: str, settings: "Settings") -> Iterator[Preview]:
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
    found = _of_file(HeldFile(file_name(url), start, len(start) < _FETCHED_BYTES), settings.ingest)
    yield from (preview._replace(name=url) for preview in found)


def previews_of(name: str, settings: "Settings") -> Iterator[Preview]:
    """`name` is an absolute path, a URI, or as `gnce ingest` takes it."""
    if is_url(name):
        yield from _of_url(name, settings)
    elif is_stream(name):
        with open_stream(name) as stream:
            start, shown = stream.read(_FETCHED_BYTES), "standard input" if name in STANDARD_INPUT else name
        yield from _of_file(HeldFile(shown, start, len(start) < _FETCHED_BYTES), settings.ingest)
    else:
        entries = list_entries(name)
        for entry in entries[:_MOST_FILES]:
            if entry.kind == "file":
                yield from islice(_of_file(entry.name, settings.ingest, entry.is_named), _MOST_FILES)
            else:
                yield Preview(entry.name, "a table that Spark reads. `gnce ingest` shows its first triples", [], [])
        if len(entries) > _MOST_FILES:
            _log.info(f"{len(entries) - _MOST_FILES:,} more files in {name} were not looked into.")
