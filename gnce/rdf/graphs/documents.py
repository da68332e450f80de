"""Turtle, TriG, RDF/XML and JSON-LD, streamed into lines of N-Triples."""

import functools
import io
import json
import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any
from xml.parsers import expat

import ijson
import pyoxigraph as oxigraph

from gnce.errors import GnceError
from gnce.rdf.graphs.ntriples import is_in, spell_triple
from gnce.rdf.graphs.survey import Survey, open_text

if TYPE_CHECKING:
    from gnce.config.settings import IngestSettings

SYNTAXES = {
    "turtle": oxigraph.RdfFormat.TURTLE,
    "trig": oxigraph.RdfFormat.TRIG,
    "rdfxml": oxigraph.RdfFormat.RDF_XML,
    "jsonld": oxigraph.RdfFormat.JSON_LD,
}
MAX_DEPTH = 100
_XML_DECLARATION = re.compile(r"^\s*<\?xml[^>]*\?>")
_NODES_A_BATCH, _MOST_ENTITY_CHARACTERS = 500, 100_000
_BLOCK = 1 << 16


class _Utf8(io.RawIOBase):
    """Text as UTF-8, with no XML declaration to name another encoding."""

    def __init__(self, text: io.TextIOWrapper) -> None:
        self._text, self._pending = text, _XML_DECLARATION.sub("", text.read(_BLOCK)).encode()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._pending = self._pending or self._text.read(_BLOCK).encode()
        part, self._pending = self._pending[: len(buffer)], self._pending[len(buffer) :]
        buffer[: len(part)] = part
        return len(part)


Opener = Callable[[], Any]


def _check_xml(opened: Opener) -> None:
    """oxigraph takes a document that breaks off for a whole one, and expands entities without limit."""

    sizes: dict[str, int] = {}

    def refuse(name: str, _: int, value: str | None, *__: object) -> None:
        if value is None:
            raise ValueError(f"the entity {name} is external, and gnce fetches nothing")
        sizes[name] = len(value) + sum(sizes.get(inner, 0) for inner in re.findall(r"&([^&;]+);", value))
        if sizes[name] > _MOST_ENTITY_CHARACTERS:
            raise ValueError(f"the entity {name} is longer than the limit of {_MOST_ENTITY_CHARACTERS:,} characters")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    with opened() as file:
        parser.ParseFile(file)


def _json_outline(file: Any) -> tuple[str, dict[str, Any]]:
    """Where a document lists its nodes, and the rest of it."""
    outline, path, key = ijson.ObjectBuilder(), "", None
    depth = listed_at = 0
    for event, value in ijson.basic_parse(file):
        if event == "map_key" and depth == 1:
            key = value
        starts_list = event == "start_array" and (depth == 0 or (depth == 1 and key == "@graph"))
        depth += event.startswith("start") - event.startswith("end")
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        if starts_list and not listed_at:
            outline.event("null", None)
            path, listed_at = "item" if depth == 1 else "@graph.item", depth
        elif listed_at:
            listed_at *= depth >= listed_at
        else:
            outline.event(event, value)
    return path, outline.value or {}


def _json_parts(opened: Opener) -> Iterator[str]:
    """Documents that together say what the file does. oxigraph would hold all of one in memory."""
    with opened() as file:
        path, outline = _json_outline(file)
    if not path:
        yield json.dumps(outline, default=float)
        return
    if outline.keys() - {"@context", "@graph"}:  # The nodes are a named graph, and these are its properties.
        outline = {"@id": "_:gnce-graph"} | outline if "id" not in outline else outline
        yield json.dumps(outline | {"@graph": []}, default=float)
    kept = {key: outline[key] for key in ("@context", "@id", "id") if key in outline}
    with opened() as file:
        nodes = ijson.items(file, path)
        while batch := list(islice(nodes, _NODES_A_BATCH)):
            yield json.dumps(kept | {"@graph": batch}, default=float)


def _quads(kind: str, opened: Opener, settings: "IngestSettings") -> Iterator[oxigraph.Quad]:
    # A strict reading of JSON-LD would drop a triple with a sloppy IRI in silence. The lines are judged later.
    options = {"base_iri": settings.base, "lenient": not settings.strict or kind == "jsonld"}
    if kind == "jsonld":
        for part in _json_parts(opened):
            # A key that no context makes an IRI of says nothing.
            yield from (q for q in oxigraph.parse(part, SYNTAXES[kind], **options) if ":" in q.predicate.value)  # type: ignore[arg-type]
        return
    if kind == "rdfxml":
        _check_xml(opened)
    with opened() as file:
        yield from oxigraph.parse(file, SYNTAXES[kind], **options)  # type: ignore[arg-type]


def convert_document(name: str, kind: str, survey: Survey, settings: "IngestSettings") -> Iterator[str]:
    """A syntax error is fatal, since nothing tells how many triples it costs."""

    @contextmanager
    def opened() -> Iterator[io.BufferedReader]:
        newline = None if kind == "rdfxml" or (survey.is_crlf and not settings.strict) else ""
        with open_text(name, survey.encoding, newline) as text:
            yield io.BufferedReader(_Utf8(text))

    # oxigraph labels an anonymous node at random, and reading a file twice must give the same triples.
    with closing(sqlite3.connect("")) as labels:
        labels.execute("CREATE TABLE labels (label TEXT UNIQUE)")

        @functools.lru_cache(4096)
        def numbered(label: str) -> str:
            labels.execute("INSERT OR IGNORE INTO labels VALUES (?)", [label])
            return f"_:b{labels.execute('SELECT rowid FROM labels WHERE label = ?', [label]).fetchone()[0]}"

        try:
            for quad in _quads(kind, opened, settings):
                if is_in(quad, settings.graphs):
                    yield " ".join([*(numbered(t) if t[0] == "_" else t for t in spell_triple(quad)), ".\n"])
        except (SyntaxError, ValueError, MemoryError, expat.ExpatError, ijson.JSONError) as error:
            raise _unreadable(name, kind, error) from None


def _unreadable(name: str, kind: str, error: Exception) -> GnceError:
    cause = " ".join((error.msg if isinstance(error, SyntaxError) else str(error)).split())[:300]
    if "remote context" in cause.lower() or "LoadDocumentCallback" in cause:
        return GnceError(f"{name} uses a remote @context, and gnce fetches nothing. Put the context in the file.")
    syntax = "Turtle or TriG" if kind == "trig" else SYNTAXES[kind].name
    return GnceError(f"{name} cannot be read as {syntax}: {cause}. Mend it or, if it is cut off, fetch it again.")
