"""Turtle, TriG, RDF/XML, JSON-LD and RDF/JSON, streamed into lines of N-Triples."""

import functools
import io
import re
import sqlite3
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any
from xml.parsers import expat

import ijson
import pyoxigraph as oxigraph

from gnce.errors import GnceError
from gnce.ingest.formats.json_documents import Opener, json_ld_quads, rdf_json_triples
from gnce.ingest.formats.ntriples import QUOTED, canonical_triple, is_in_graphs, rejected_line
from gnce.ingest.formats.turtle import BadStatement, read_past_errors
from gnce.ingest.lines import TextScan, open_text
from gnce.rdf.files import is_truncated_file

if TYPE_CHECKING:
    from gnce.config.settings import IngestSettings

SYNTAXES = {
    "turtle": "Turtle",
    "trig": "Turtle or TriG",
    "rdfxml": "RDF/XML",
    "jsonld": "JSON-LD",
    "rdfjson": "RDF/JSON",
}
_FORMATS = {"turtle": oxigraph.RdfFormat.TURTLE, "trig": oxigraph.RdfFormat.TRIG, "rdfxml": oxigraph.RdfFormat.RDF_XML}
_XML_DECLARATION = re.compile(r"^\s*<\?xml[^>]*\?>")
_RELATIVE_DECLARATION = re.compile(rb"(?im)(?:^|\.)\s*@?(?:prefix\s+[^\s:]*:|base)\s*<[^:>]*>")
_NO_BASE = "gnce-relative:"
"""A placeholder for the base IRI that a relative prefix needs. It is removed again from the triples."""
_MAX_ENTITY_CHARACTERS = 100_000
"""A higher limit admits longer XML entities, and lets a small document expand further in memory."""
_LABELS_IN_MEMORY = 100_000
"""Further labels of blank nodes go to SQLite on disk. More in memory are quicker, and take more of it."""
_RECENT_REIFIERS = 1000
"""More recognize a quoted triple's blank node at a greater distance, and take more memory."""
_BLOCK = 1 << 16
"""How much text is read at a time, and searched for a relative declaration. More needs fewer calls, and more memory."""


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


def _check_xml(opened: Opener, is_truncated: bool) -> None:
    """Check XML first, since oxigraph accepts a truncated document, and expands entities without limit."""

    sizes: dict[str, int] = {}

    def refuse(name: str, _: int, value: str | None, *__: object) -> None:
        if value is None:
            raise ValueError(f"the entity {name} is external, and gnce fetches nothing")
        sizes[name] = len(value) + sum(sizes.get(inner, 0) for inner in re.findall(r"&([^&;]+);", value))
        if sizes[name] > _MAX_ENTITY_CHARACTERS:
            raise ValueError(f"the entity {name} is longer than the limit of {_MAX_ENTITY_CHARACTERS:,} characters")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    with opened() as file:
        parser.Parse(file.read(), False) if is_truncated else parser.ParseFile(file)


def _quads(name: str, kind: str, opened: Opener, settings: "IngestSettings") -> Iterator[oxigraph.Quad | BadStatement]:
    if kind == "jsonld":
        yield from json_ld_quads(name, opened, settings.base, settings.contexts, is_truncated_file(name))
        return
    if kind == "rdfxml":
        _check_xml(opened, is_truncated_file(name))
    with opened() as file:
        needs_base = kind != "rdfxml" and not settings.strict and _RELATIVE_DECLARATION.search(file.peek(_BLOCK))
        base = settings.base or (_NO_BASE if needs_base else None)
        if kind != "rdfxml" and settings.skip_bad_statements:
            yield from read_past_errors(io.TextIOWrapper(file, "utf-8", newline=""), base)
        else:
            yield from oxigraph.parse(file, _FORMATS[kind], base_iri=base, lenient=not settings.strict)


class _Labels:
    """Numbers blank nodes in order of appearance, since oxigraph's labels are random and two readings must agree."""

    def __init__(self) -> None:
        self._first: dict[str, int] = {}

    @functools.cached_property
    def _later(self) -> sqlite3.Connection:
        labels = sqlite3.connect("")
        labels.execute("CREATE TABLE labels (label TEXT UNIQUE)")
        return labels

    def numbered(self, term: str) -> str:
        if term[0] != "_":
            return term
        if term in self._first or len(self._first) < _LABELS_IN_MEMORY:
            return f"_:b{self._first.setdefault(term, len(self._first) + 1)}"
        self._later.execute("INSERT OR IGNORE INTO labels VALUES (?)", [term])
        row = self._later.execute("SELECT rowid FROM labels WHERE label = ?", [term]).fetchone()[0]
        return f"_:b{_LABELS_IN_MEMORY + row}"

    def close(self) -> None:
        if "_later" in vars(self):
            self._later.close()


def _reifier(quad: object) -> oxigraph.BlankNode | None:
    """Return the blank node that stands for a quoted triple in RDF 1.2, if this quad introduces one."""
    if isinstance(quad, oxigraph.Quad) and isinstance(quad.object, oxigraph.Triple):
        is_reifier = quad.predicate.value.endswith("#reifies")
        return quad.subject if is_reifier and isinstance(quad.subject, oxigraph.BlankNode) else None
    return None


def _lines(name: str, kind: str, opened: Opener, settings: "IngestSettings", labels: _Labels) -> Iterator[str]:
    if kind == "rdfjson":
        triples = rdf_json_triples(opened, is_truncated_file(name))
        yield from (" ".join([*map(labels.numbered, triple), ".\n"]) for triple in triples)
        return
    reifiers = OrderedDict[object, None]()
    for quad, following in pairwise(chain([None], _quads(name, kind, opened, settings), [None])):
        if reifier := _reifier(following):  # It may be used just before it is introduced.
            reifiers[reifier] = None
            if len(reifiers) > _RECENT_REIFIERS:
                reifiers.popitem(last=False)
        if quad is None:
            continue
        if isinstance(quad, BadStatement):
            yield rejected_line(*quad)
        elif isinstance(quad.object, oxigraph.Triple) or (reifiers and {quad.subject, quad.object} & reifiers.keys()):
            yield rejected_line(QUOTED, str(quad))
        elif is_in_graphs(quad, settings.graphs):
            yield " ".join([*map(labels.numbered, canonical_triple(quad)), ".\n"]).replace(f"<{_NO_BASE}", "<")


def convert_document(name: str, kind: str, scan: TextScan, settings: "IngestSettings") -> Iterator[str]:
    """Stream a document as lines of N-Triples.

    A syntax error is fatal, since nothing tells how many triples it costs, unless `ingest.skip_bad_statements` is set.
    """

    @contextmanager
    def opened() -> Iterator[io.BufferedReader]:
        newline = None if kind == "rdfxml" or (scan.is_crlf and not settings.strict) else ""
        with open_text(name, scan.encoding, newline) as text:
            yield io.BufferedReader(_Utf8(text), _BLOCK)

    with closing(_Labels()) as labels:
        try:
            yield from _lines(name, kind, opened, settings, labels)
        except (SyntaxError, ValueError, MemoryError, expat.ExpatError, ijson.JSONError) as error:
            raise _unreadable(name, kind, error) from None


def _unreadable(name: str, kind: str, error: Exception) -> GnceError:
    cause = " ".join((error.msg if isinstance(error, SyntaxError) else str(error)).split())[:600]
    if "gnce fetches nothing" in cause:
        return GnceError(f"{name} cannot be read as {SYNTAXES[kind]}: {cause}")
    if "remote context" in cause.lower() or "LoadDocumentCallback" in cause:
        return GnceError(f"{name} imports a remote @context, and gnce fetches nothing. Put the context in the file.")
    advice = "Mend it or, if it is cut off, fetch it again."
    if "No scheme found" in cause:
        advice = "Give the address that it is relative to in ingest.base."
    elif kind in ("turtle", "trig"):
        advice += " To read past bad statements and count them, add: --set ingest.skip_bad_statements=true"
        if re.search(r"\.n3(\.\w+)?$", name, re.IGNORECASE):
            advice = f"Of N3, gnce reads only what is also Turtle, and so no '=', rule or formula. {advice}"
    return GnceError(f"{name} cannot be read as {SYNTAXES[kind]}: {cause}. {advice}")
