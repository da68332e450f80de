"""Streams JSON-LD and RDF/JSON, without holding a whole document in memory."""

import json
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from itertools import islice
from typing import Any

import ijson
import pyoxigraph as oxigraph

from gnce.ingest.lines import MAX_LINE_BYTES
from gnce.rdf import terms
from gnce.rdf.files import read_text

_log = logging.getLogger(__name__)

Opener = Callable[[], Any]
"""Opens the document from its start, as a context manager. It is read more than once."""

MAX_DEPTH = 100
"""A higher limit admits more deeply nested documents, and risks overflowing a parser's stack."""
_NODES_PER_BATCH = 500
"""The nodes given to oxigraph at once. More share the cost of reading the context, and take more memory."""
_NAMES_A_CONTEXT = re.compile(r'"@context": [\["]')
_SCHEMA_ORG = re.compile(r"https?://(www\.)?schema\.org(/(docs/jsonldcontext\.json(ld)?)?)?")
_LINKS = "additionalType contentUrl downloadUrl embedUrl image license logo mainEntityOfPage sameAs thumbnailUrl url"
_SCHEMA_ORG_CONTEXT = {"@vocab": "http://schema.org/", "schema": "http://schema.org/", "id": "@id", "type": "@type"} | {
    name: {"@id": f"schema:{name}", "@type": "@id"} for name in _LINKS.split()
}


def _until_truncation(items: Iterator[Any], is_truncated: bool) -> Iterator[Any]:
    try:
        yield from items
    except ijson.JSONError:
        if not is_truncated:
            raise


def _outline(file: Any, is_truncated: bool) -> tuple[str, dict[str, Any]]:
    """Return the ijson path of the document's list of nodes ("" for none), and the document without that list."""
    outline, path, key = ijson.ObjectBuilder(), "", None
    depth = listed_at = 0
    for event, value in _until_truncation(ijson.basic_parse(file), is_truncated):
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


def _has_a_document_a_line(opened: Opener) -> bool:
    with opened() as file:
        first = file.readline(MAX_LINE_BYTES)
        try:
            return bool(file.read(4096).strip()) and isinstance(json.loads(first), dict)
        except (ValueError, RecursionError):
            return False


def _parts(opened: Opener, is_truncated: bool) -> Iterator[Any]:
    """Yield small documents that together say what the file does, since oxigraph holds a whole document in memory."""
    if _has_a_document_a_line(opened):
        with opened() as file:
            yield from _until_truncation(ijson.items(file, "", multiple_values=True), is_truncated)
        return
    with opened() as file:
        path, outline = _outline(file, is_truncated)
    if not path:
        yield outline
        return
    if outline.keys() - {"@context", "@graph"}:  # The nodes are a named graph, and these are its properties.
        outline = {"@id": "_:gnce-graph"} | outline if "id" not in outline else outline
        yield outline | {"@graph": []}
    kept = {key: outline[key] for key in ("@context", "@id", "id") if key in outline}
    with opened() as file:
        nodes = _until_truncation(ijson.items(file, path), is_truncated)
        while batch := list(islice(nodes, _NODES_PER_BATCH)):
            yield kept | {"@graph": batch}


def _with_contexts(value: Any, context_at: Callable[[str], Any], is_context: bool = False, depth: int = 0) -> Any:
    """Replace each URL of a context by the context that `context_at` gives for it."""
    if depth > 2 * MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep, or its contexts name each other")
    if isinstance(value, dict):
        return {key: _with_contexts(item, context_at, key == "@context", depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        items = [_with_contexts(item, context_at, is_context, depth + 1) for item in value]
        return (
            [each for item in items for each in (item if isinstance(item, list) else [item])] if is_context else items
        )
    if is_context and isinstance(value, str):
        return _with_contexts(context_at(value), context_at, True, depth + 1)
    return value


def json_ld_quads(
    name: str, opened: Opener, base: str | None, contexts: Mapping[str, str], is_truncated: bool
) -> Iterator[oxigraph.Quad]:
    """Stream the quads of JSON-LD. `contexts` maps the URLs of remote contexts to local files."""

    @cache
    def context_at(url: str) -> Any:
        if url in contexts:
            document = json.loads(read_text(contexts[url]))
            return document.get("@context", document) if isinstance(document, dict) else document
        if _SCHEMA_ORG.fullmatch(url):
            return _SCHEMA_ORG_CONTEXT
        raise ValueError(
            f"it uses the remote @context {url[:200]}, and gnce fetches nothing that a file names. Download that, and "
            f"add: --set 'ingest.contexts={{{json.dumps(url[:200])} = \"FILE\"}}'"
        )

    unmapped = dict[str, None]()
    for part in _parts(opened, is_truncated):
        text = json.dumps(part, default=float)
        if _NAMES_A_CONTEXT.search(text):
            text = json.dumps(_with_contexts(part, context_at), default=float)
        # A strict reading would drop a triple with a nonconforming IRI in silence. The lines are checked later.
        for quad in oxigraph.parse(text, oxigraph.RdfFormat.JSON_LD, base_iri=base, lenient=True):
            if ":" in quad.predicate.value:
                yield quad
            elif len(unmapped) < 5:
                unmapped[quad.predicate.value[:40]] = None
    if unmapped:
        _log.warning(f"keys of {name} give no triple, since no @context makes IRIs of them: {list(unmapped)}")


def _node(text: str) -> str:
    return "_:" + text[2:].encode().hex() if text.startswith("_:") else terms.iri(text)


def rdf_json_triples(opened: Opener, is_truncated: bool) -> Iterator[tuple[str, str, str]]:
    with opened() as file:
        for subject, properties in _until_truncation(ijson.kvitems(file, ""), is_truncated):
            try:
                for predicate, objects in properties.items():
                    for term in objects:
                        datatype = term.get("datatype") and terms.iri(term["datatype"])
                        literal = terms.literal(str(term["value"]), term.get("lang"), datatype)
                        is_node = {"uri": True, "bnode": True, "literal": False}[term["type"].lower()]
                        yield _node(subject), terms.iri(predicate), _node(term["value"]) if is_node else literal
            except (AttributeError, KeyError, TypeError):
                raise ValueError(f"each object of {subject[:100]!r} must have a type and a value") from None
