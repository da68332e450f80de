"""Parses N-Triples and N-Quads into terms in canonical form, a batch of lines at a time.

Most lines are plain: they are in canonical form already, which Arrow checks with regular expressions over their
distinct fields. Only the other lines go through oxigraph, one by one.
"""

import codecs
import re
from collections.abc import Callable, Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyoxigraph as oxigraph

from gnce.ingest.lines import MAX_LINE_BYTES
from gnce.rdf import terms

PLAIN_IRI = r"<[a-z]+:(?://[A-Za-z0-9.-]+(?:/{0})?|[A-Za-z0-9]{0})(?:#{0})?>".format(
    r"(?:[A-Za-z0-9._~:/?@!$&'()*+,;=-]|%[0-9A-Fa-f]{2})*"
)
_NODE = rf"{PLAIN_IRI}|_:[A-Za-z0-9]+"
_LITERAL = rf'"(?:[^"\\\n\r]|\\["\\nr])*"(?:@[a-z]{{2,3}}(?:-[a-z]{{2}})?|\^\^{PLAIN_IRI})?'
_OBJECT = rf"(?:{_NODE}|{_LITERAL})"
_END = r"[ \t]*\.[ \t]*$"
_STRING_SUFFIX = f'"^^<{terms.XSD}string>'
_ERROR_PLACE = re.compile(r"^Parser error at line \d+ ")
DEFAULT_GRAPH = "default"
QUOTED = "It has a quoted triple (RDF-star), which gnce sets aside"
NOT_UTF8 = "It is not UTF-8"
_QUOTING = re.compile(rb'(?:[^"<#]|<[^<>]*>|"(?:[^"\\]|\\.)*")*+<<')
_REJECTED = "\x1d"

_TERMS = pa.dictionary(pa.int32(), pa.string())
SCHEMA = pa.schema(
    {"row": pa.int64(), "subject": _TERMS, "predicate": _TERMS, "object": _TERMS, "problem": pa.string()}
)
Parsed = tuple[str | None, str | None, str | None, str | None]
"""The subject, predicate, object and problem of one row."""


def parse_lines(lines: pa.Array, is_quads: bool = False, graphs: Collection[str] = ()) -> pa.Table:
    """Parse an array of binary lines into a table of SCHEMA, whose `row` is a line's position in the array.

    A nonconforming triple has both terms and a `problem`, and an unreadable line only the problem. Comments and blank
    lines give no row. Nor does a triple outside `graphs`, if any are named.
    """
    *columns, rests = (column.dictionary_encode() for column in _fields(as_text(lines)))
    objects, labels = _objects_and_labels(rests.dictionary, is_quads)
    is_plain = objects.is_valid().take(rests.indices)
    for column, pattern in zip(columns, (_NODE, PLAIN_IRI), strict=True):
        is_term = pc.match_substring_regex(column.dictionary, f"^(?:{pattern})$")
        is_plain = pc.and_(is_plain, is_term.take(column.indices))
    is_wanted = is_plain
    if graphs:
        wanted = pa.array(["" if graph == DEFAULT_GRAPH else terms.iri(graph) for graph in graphs])
        is_wanted = pc.and_(is_plain, pc.is_in(labels, wanted).take(rests.indices))
    columns.append(pa.DictionaryArray.from_arrays(rests.indices, objects.fill_null("")))
    columns = [column.filter(is_wanted) for column in columns]
    return with_other_lines(lines, is_wanted, columns, lambda line: parse_line(line, is_quads, graphs), is_plain)


def _fields(lines: pa.Array) -> list[pa.Array]:
    """Split each line into its first two words and the rest. All three are empty for a shorter line."""
    fields = pc.split_pattern(lines, " ", max_splits=2)
    is_untidy = pc.or_(pc.equal(pc.binary_length(fields.values), 0), pc.starts_with(fields.values, " "))
    if len(fields.values) < 3 * len(lines) or pc.any(is_untidy).as_py():  # Perhaps tabs, or runs of spaces.
        tidy = pc.replace_substring_regex(lines, r"^([^ \t]+)[ \t]+([^ \t]+)[ \t]+", r"\1 \2 ")
        fields = pc.split_pattern(tidy, " ", max_splits=2)
    if len(fields.values) < 3 * len(lines):
        fields = pc.if_else(pc.equal(pc.list_value_length(fields), 3), fields, pa.scalar([""] * 3, fields.type))
    return [pc.list_element(fields, place) for place in range(3)]


def _objects_and_labels(rests: pa.Array, is_quads: bool) -> tuple[pa.Array, pa.Array]:
    """Split what follows each predicate into object and graph label. The object is null if it is not plain."""
    is_usual = pc.match_substring_regex(rests, rf"^{_OBJECT} \.$")  # A match is far quicker than its groups.
    objects = pc.if_else(is_usual, pc.utf8_slice_codeunits(rests, 0, -2), None)
    label = rf"(?:[ \t]+(?P<graph>{_NODE}))?" if is_quads else "(?P<graph>)"
    others = pc.extract_regex(pc.if_else(is_usual, None, rests), f"^(?P<object>{_OBJECT}){label}{_END}")
    other_objects, labels = others.flatten()
    objects = pc.coalesce(objects, other_objects)
    if pc.any(is_string := pc.ends_with(objects, _STRING_SUFFIX)).as_py():
        objects = pc.if_else(is_string, pc.utf8_slice_codeunits(objects, 0, 1 - len(_STRING_SUFFIX)), objects)
    return objects, labels.fill_null("")


def with_other_lines(
    lines: pa.Array,
    is_parsed: pa.Array,
    columns: Sequence[pa.Array],
    parse: Callable[[bytes], list[Parsed]],
    is_done: pa.Array | None = None,
) -> pa.Table:
    """Build a table of SCHEMA from the lines that Arrow has parsed, and from `parse` applied to the others.

    `columns` has the terms of the lines in `is_parsed`. `is_done`, which defaults to it, marks the lines that need no
    `parse`.
    """
    plain = pa.table([pc.indices_nonzero(is_parsed), *columns, pa.nulls(len(columns[0]))], names=SCHEMA.names)
    rows = pc.indices_nonzero(pc.invert(is_parsed if is_done is None else is_done))
    too_long: list[Parsed] = [(None, None, None, f"The line is longer than the limit of {MAX_LINE_BYTES:,} bytes")]
    others = [
        dict(zip(SCHEMA.names, (row, *parsed), strict=True))
        for row, line in zip(rows.to_pylist(), lines.take(rows).to_pylist(), strict=True)
        for parsed in (too_long if len(line) > MAX_LINE_BYTES else parse(line))
    ]
    return pa.concat_tables([plain.cast(SCHEMA), pa.Table.from_pylist(others, SCHEMA)])


def as_text(lines: pa.Array) -> pa.Array:
    """Cast binary lines to strings. A line that is too long, or may not be UTF-8, becomes empty."""
    if (pc.max(pc.binary_length(lines)).as_py() or 0) > MAX_LINE_BYTES:
        lines = pc.if_else(pc.greater(pc.binary_length(lines), MAX_LINE_BYTES), b"", lines)
    try:
        return lines.cast(pa.string())
    except pa.ArrowInvalid:
        is_ascii = pc.string_is_ascii(lines.cast(pa.string(), safe=False))
        return pc.if_else(is_ascii, lines, b"").cast(pa.string())


def rejected_line(reason: str, text: str) -> str:
    """Encode what a converter could not read as a line that `parse_line` rejects with this reason."""
    return f"{_REJECTED}{' '.join(reason.split())[:300]}{_REJECTED}{' '.join(text[:10_000].split())}\n"


def text_of(line: bytes) -> str:
    """Return the text to show for a line that has a problem."""
    text = line.decode(errors="backslashreplace")
    return text.rpartition(_REJECTED)[2] if text.startswith(_REJECTED) else text


def parse_line(line: bytes, is_quads: bool, graphs: Collection[str] = ()) -> list[Parsed]:
    """Parse one line strictly or, if that fails, leniently, with the strict parser's error as its problem."""
    line = line.removeprefix(codecs.BOM_UTF8)
    try:
        text = line.decode()
    except UnicodeDecodeError:
        return [(None, None, None, NOT_UTF8)]
    if text.startswith(_REJECTED):
        return [(None, None, None, text.split(_REJECTED)[1][:300] or "It is no triple")]
    if b"<<" in line and _QUOTING.match(line) and b">>" in line:
        return [(None, None, None, QUOTED)]
    syntax = oxigraph.RdfFormat.N_QUADS if is_quads else oxigraph.RdfFormat.N_TRIPLES
    try:
        try:
            quads, problem = list(oxigraph.parse(line, syntax)), None
        except SyntaxError as error:
            quads, problem = list(oxigraph.parse(line, syntax, lenient=True)), _reason(error)
        return [(*canonical_triple(quad), problem) for quad in quads if is_in_graphs(quad, graphs)]
    except (SyntaxError, ValueError, MemoryError) as error:  # The last is oxigraph's for an overlong token.
        return [(None, None, None, _reason(error))]


def _reason(error: Exception) -> str:
    return _ERROR_PLACE.sub("", error.msg)[:300] if isinstance(error, SyntaxError) else str(error)


def is_in_graphs(quad: oxigraph.Quad, graphs: Collection[str]) -> bool:
    """Whether the quad is in one of `graphs`, or none are named. Raises ValueError if its graph's IRI is malformed."""
    graph = quad.graph_name
    if isinstance(graph, oxigraph.NamedNode):
        _canonical_term(graph)
    return not graphs or (DEFAULT_GRAPH if isinstance(graph, oxigraph.DefaultGraph) else graph.value) in graphs


def canonical_triple(quad: oxigraph.Quad) -> tuple[str, str, str]:
    return _canonical_term(quad.subject), _canonical_term(quad.predicate), _canonical_term(quad.object)


def _canonical_term(term: object) -> str:
    if isinstance(term, oxigraph.NamedNode):
        if " <" in term.value or "\n" in term.value:
            raise ValueError("An IRI lacks its closing '>'")
        return terms.iri(term.value)
    if isinstance(term, oxigraph.BlankNode):
        return f"_:{term.value}"
    if isinstance(term, oxigraph.Literal):
        language = f"{term.language}--{term.direction}" if term.direction else term.language
        return terms.literal(term.value, language, terms.iri(term.datatype.value))
    raise ValueError(QUOTED)
