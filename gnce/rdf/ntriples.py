"""N-Triples lines to spelled terms, a batch at a time."""

import codecs
import re

import pyarrow as pa
import pyarrow.compute as pc
import pyoxigraph as oxigraph

from gnce.rdf import terms

# Most lines are spelled right already, and one vectorised match takes them apart.
_IRI = r"<[a-z]+:(?:[A-Za-z0-9._~:/?#@!$&'()*+,;=-]|%[0-9A-Fa-f]{2})*>"
_NODE = rf"{_IRI}|_:[A-Za-z0-9]+"
_LITERAL = rf'"(?:[^"\\]|\\["\\nr])*"(?:@[a-z]{{2,3}}(?:-[a-z0-9]{{2,8}})?|\^\^{_IRI})?'
_PLAIN_LINE = rf"^(?P<subject>{_NODE})[ \t]+(?P<predicate>{_IRI})[ \t]+(?P<object>{_NODE}|{_LITERAL})[ \t]*\.[ \t]*$"
_STRING_SUFFIX = f'"^^<{terms.XSD}string>'
_ERROR_PLACE = re.compile(r"^Parser error at line \d+ ")

SCHEMA = pa.schema(
    [("row", pa.int64())] + [(name, pa.string()) for name in ("subject", "predicate", "object", "problem")]
)


def parse_lines(lines: pa.Array) -> pa.Table:
    """Parse an array of binary lines. `row` is a line's position in it.

    A sloppy triple has terms and a `problem`; an unreadable line has only the problem.
    Comments and blank lines give no row.
    """
    parts = pc.extract_regex(_as_text(lines), _PLAIN_LINE)
    is_plain = parts.is_valid()
    subjects, predicates, objects = parts.filter(is_plain).flatten()
    is_string = pc.ends_with(objects, _STRING_SUFFIX)
    objects = pc.if_else(is_string, pc.utf8_slice_codeunits(objects, 0, 1 - len(_STRING_SUFFIX)), objects)
    columns = [pc.indices_nonzero(is_plain), subjects, predicates, objects, pa.nulls(len(objects))]
    plain = pa.table(columns, names=SCHEMA.names).cast(SCHEMA)

    rows = pc.indices_nonzero(pc.invert(is_plain))
    others = [
        dict(zip(SCHEMA.names, (row, *parsed), strict=True))
        for row, line in zip(rows.to_pylist(), lines.take(rows).to_pylist(), strict=True)
        for parsed in _parse_line(line)
    ]
    return pa.concat_tables([plain, pa.Table.from_pylist(others, SCHEMA)])


def _as_text(lines: pa.Array) -> pa.Array:
    try:
        return lines.cast(pa.string())
    except pa.ArrowInvalid:
        is_ascii = pc.string_is_ascii(lines.cast(pa.string(), safe=False))
        return pc.if_else(is_ascii, lines, b"").cast(pa.string())


def _parse_line(line: bytes) -> list[tuple[str | None, ...]]:
    line = line.removeprefix(codecs.BOM_UTF8)
    try:
        try:
            return [(*triple, None) for triple in _triples(line, lenient=False)]
        except SyntaxError as error:
            return [(*triple, _reason(error)) for triple in _triples(line, lenient=True)]
    except (SyntaxError, ValueError) as error:
        return [(None, None, None, _reason(error))]


def _reason(error: Exception) -> str:
    return _ERROR_PLACE.sub("", error.msg) if isinstance(error, SyntaxError) else str(error)


def _triples(line: bytes, lenient: bool) -> list[tuple[str, str, str]]:
    line.decode()  # The lenient parser is not asked to judge the encoding.
    quads = oxigraph.parse(line, oxigraph.RdfFormat.N_TRIPLES, lenient=lenient)
    return [(_spell(quad.subject), _spell(quad.predicate), _spell(quad.object)) for quad in quads]


def _spell(term: object) -> str:
    if isinstance(term, oxigraph.NamedNode):
        if " <" in term.value:
            raise ValueError("An IRI lacks its closing '>'")
        return terms.iri(term.value)
    if isinstance(term, oxigraph.BlankNode):
        return f"_:{term.value}"
    if isinstance(term, oxigraph.Literal):
        language = f"{term.language}--{term.direction}" if term.direction else term.language
        return terms.literal(term.value, language, terms.iri(term.datatype.value))
    raise ValueError("Triple terms (RDF 1.2) are not supported")
