"""Parses a table's rows into triples. A cell is a term in N-Triples form, or a bare name that becomes `<name>`."""

import re
from collections.abc import Iterable
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from gnce.ingest.formats.columns import NULLS, WEB_ADDRESS, object_term
from gnce.ingest.formats.layouts import UNIT_SEPARATOR, Layout, split_cells
from gnce.ingest.formats.ntriples import (
    DEFAULT_GRAPH,
    NOT_UTF8,
    PLAIN_IRI,
    Parsed,
    as_text,
    parse_line,
    with_other_lines,
)
from gnce.ingest.formats.signed_changes import DELETED_ROW, WATCHED_ROLES, marks_deletion
from gnce.rdf import terms

ESCAPES = {"\x1e": "\x1ee", UNIT_SEPARATOR: "\x1eu", "\n": "\x1en", "\r": "\x1er"}
"""Escapes for the characters that would end a cell or a line, where UNIT_SEPARATOR joins cells.

The escape character comes first, so that they can be replaced in order.
"""
NULL = "\x1e0"
"""Stands for a null cell in such a line, as opposed to an empty one."""
_ESCAPING = str.maketrans(ESCAPES)
_UNESCAPED = {escape: character for character, escape in ESCAPES.items()} | {NULL: ""}

_NAME = r"[A-Za-z0-9/][A-Za-z0-9._~:/?#@!$&'()*+=%-]*"
_TERM = re.compile(r'<.*>|_:\S+|".*"(?:@[\w-]+|\^\^<.*>)?', re.DOTALL)
_FULL_IRI = re.compile(rf"{WEB_ADDRESS}\S*")
_ANY_IRI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:\S+")
_NUMBER = re.compile(r"[+-]?(?:\d+|\d*\.\d+|(?:\d+\.?\d*|\.\d+)[eE][+-]?\d+)", re.ASCII)
_CSV_QUOTED = re.compile(r'"[^"]*(?:""[^"]*)+"')
_KGTK_STRING = re.compile(r"""(["'])(.*)\1(?:@([A-Za-z]+(?:-[A-Za-z0-9]+)*))?""", re.DOTALL)
_KGTK_ITEM = re.compile(r"(?:[^|\\]|\\.?)+")
_KGTK_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_LINE_BREAKS = str.maketrans({"\n": "\\n", "\r": "\\r"})


def joined(cells: Iterable[str | None]) -> str:
    """Join cells into one line with UNIT_SEPARATOR."""
    return UNIT_SEPARATOR.join(NULL if cell is None else cell.translate(_ESCAPING) for cell in cells)


def parse_rows(lines: pa.Array, layout: Layout) -> pa.Table:
    """Parse an array of binary lines into a table like that of `ntriples.parse_lines`.

    Rows of plain names or plain IRIs are parsed in Arrow, and only the rest in Python.
    """
    text, gap = as_text(lines), f"\\x{ord(layout.delimiter):02x}"
    if "graph" in layout.roles or "value" in layout.roles:
        text = pa.repeat("", len(lines))  # No row is plain.
    # A row stays plain only if its further cells match these, and so do not change the object.
    plain = {"kind": "(?:iri|uri)?", "deletion flag": "(?i:false|0)?", "sign": "(?i:(?:add|insert|create|update)e?d?)?"}
    further = {position: plain.get(role, "") for role, position in zip(layout.roles, layout.positions[3:], strict=True)}

    def cells(pattern: str) -> pa.Array:
        groups = (f"(?P<c{position}>{further.get(position, pattern)})" for position in range(layout.width))
        return pc.extract_regex(text, f"^{gap.join(groups)}$")

    names, iris = cells(_NAME), cells(PLAIN_IRI.replace(",;", ""))
    is_name = names.is_valid()
    _, predicates, objects = (names.field(position) for position in layout.positions[:3])
    if layout.variant == "kgtk":
        is_name = pc.and_(is_name, pc.match_substring_regex(objects, "^[A-EG-SU-Za-z]"))
    elif pc.any(is_full := pc.match_substring_regex(predicates, f"^{WEB_ADDRESS}")).as_py():
        is_text = pc.and_not(is_full, pc.match_substring_regex(objects, f"^{WEB_ADDRESS}"))
        is_name = pc.and_not(is_name, is_text)
    is_plain = pc.and_not(pc.or_(is_name, iris.is_valid()), pc.is_in(text, pa.array(layout.skipped, pa.string())))
    columns = [
        pc.if_else(is_name, pc.binary_join_element_wise("<", names.field(position), ">", ""), iris.field(position))
        for position in layout.positions[:3]
    ]
    return with_other_lines(lines, is_plain, [c.filter(is_plain) for c in columns], lambda line: _row(line, layout))


def first_triples(lines: Iterable[bytes], layout: Layout) -> str:
    """Format the first three triples, one a line, to show the user how a table was read."""
    triples = (" ".join(map(str, parsed[:3])) for line in lines for parsed in _row(line, layout) if parsed[0])
    return "".join(f"\n  {triple[:200]}" for triple in islice(triples, 3))


def _row(line: bytes, layout: Layout) -> list[Parsed]:
    """Parse one line. It may give no triple, one, several or a problem."""
    try:
        text = line.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        return [(None, None, None, NOT_UTF8)]
    cells = split_cells(text, layout.delimiter, layout.is_quoted, layout.width)
    is_file = layout.delimiter != UNIT_SEPARATOR
    is_comment = text.startswith("# ") or (text.startswith("#") and len(cells) != layout.width)
    if text in layout.skipped or not text or (is_file and (is_comment or not any(cells))):
        return []
    if layout.may_be_short and len(cells) > max(layout.positions[:3]):
        text, cells = text + layout.delimiter * layout.width, cells + [""] * (layout.width - len(cells))
    if len(cells) <= max(layout.positions) if layout.is_ragged else len(cells) != layout.width:
        return [(None, None, None, f"The row has {len(cells)} cells, and not {layout.width}")]
    subject, predicate, target, *further = (_unescaped(cells[position], is_file) for position in layout.positions)
    if layout.variant == "with nodes" and not (subject or predicate or target):
        return []
    filled = [(role, cell) for role, cell in zip(layout.roles, further, strict=True) if cell not in NULLS]
    by_role = {role: cell for role, cell in filled if role not in WATCHED_ROLES}
    if layout.graphs and by_role.get("graph", DEFAULT_GRAPH).removeprefix("<").removesuffix(">") not in layout.graphs:
        return []
    if any(role in WATCHED_ROLES and marks_deletion(role, cell) for role, cell in filled):
        return [(None, None, None, DELETED_ROW)]
    if layout.is_typed:
        try:
            return _triple([subject, predicate, _typed_object(text, cells, by_role, layout)])
        except ValueError as error:
            return [(None, None, None, str(error))]
    if layout.keeps_spaces and _is_text(subject, predicate, target) and cells[layout.positions[2]] != NULL:
        return _triple([subject, predicate, terms.literal(_verbatim(text, cells, layout.positions[2], layout))])
    if layout.variant == "kgtk":
        targets = list(map(_kgtk_value, _KGTK_ITEM.findall(target)))
    else:
        is_list = layout.variant == "lists" and not target.startswith('"')
        targets = [_object(subject, predicate, each) for each in (target.split() if is_list else [target])]
    return [parsed for each in targets or [""] for parsed in _triple([subject, predicate, each])]


def _unescaped(cell: str, is_file: bool) -> str:
    return cell if is_file or "\x1e" not in cell else re.sub("\x1e[eunr0]", lambda escape: _UNESCAPED[escape[0]], cell)


def _verbatim(line: str, cells: list[str], position: int, layout: Layout) -> str:
    """Return a cell's text without trimming its spaces."""
    text = (line.split(layout.delimiter) if layout.keeps_spaces and not layout.is_quoted else cells)[position]
    is_file = layout.delimiter != UNIT_SEPARATOR
    if is_file and not layout.is_quoted and _CSV_QUOTED.fullmatch(text):  # The file's first lines had no such cell.
        return text[1:-1].replace('""', '"')
    return _unescaped(text, is_file)


def _typed_object(line: str, cells: list[str], by_role: dict[str, str], layout: Layout) -> str:
    """Return the object of a row whose columns may give its datatype, language or kind.

    A literal is exactly its cell's text, even if that is empty or looks like another term.
    """
    subject, predicate, position = cells[layout.positions[0]], cells[layout.positions[1]], layout.positions[2]
    if "value" in layout.roles and cells[position] in ("", NULL):
        position, by_role = layout.positions[3 + layout.roles.index("value")], {"kind": "literal"} | by_role
    if cells[position] == NULL:
        return ""
    text, is_beside_terms = _verbatim(line, cells, position, layout), predicate.startswith("<")
    if (term := object_term(text, by_role, is_beside_terms)) is not None:
        return term
    cell = text.strip()
    if _TERM.fullmatch(cell):
        is_text = cell[0] == cell[-1] == '"' and not is_beside_terms
    else:
        is_text = not cell or is_beside_terms or _is_text(subject, predicate, cell)
    return terms.literal(text) if is_text else cell


def _is_text(subject: str, predicate: str, cell: str) -> bool:
    """Whether a bare object is a literal. In SPARQL's CSV both literals and IRIs are bare, so its look decides."""
    is_beside_iris = _FULL_IRI.fullmatch(predicate) and (_FULL_IRI.fullmatch(subject) or subject.startswith("_:"))
    return bool(is_beside_iris) and not (_ANY_IRI.fullmatch(cell) or _TERM.fullmatch(cell))


def _object(subject: str, predicate: str, cell: str) -> str:
    """Turn a bare object into a literal where the subject and predicate imply one, as with numbers in SPARQL's TSV."""
    if not cell or _TERM.fullmatch(cell):
        return cell
    if _TERM.fullmatch(subject) and _TERM.fullmatch(predicate):
        if _NUMBER.fullmatch(cell):
            return terms.number(cell)
        return f'"{cell}"^^<{terms.XSD}boolean>' if cell in ("true", "false") else cell
    return terms.literal(cell) if _is_text(subject, predicate, cell) else cell


def _kgtk_value(cell: str) -> str:
    """Convert one of KGTK's values to a term. A quantity with a unit, and coordinates, become strings."""
    if match := _KGTK_STRING.fullmatch(cell):
        return terms.literal(
            re.sub(r"\\(.)", lambda escape: _KGTK_ESCAPES.get(escape[1], escape[1]), match[2]), match[3]
        )
    if cell.startswith("^"):
        moment = cell[1:].partition("/")[0].removeprefix("+")
        return terms.literal(moment, datatype=f"<{terms.XSD}{'dateTime' if 'T' in moment else 'date'}>")
    if cell in ("True", "False"):
        return f'"{cell.lower()}"^^<{terms.XSD}boolean>'
    if _NUMBER.fullmatch(cell):
        return terms.number(cell.removeprefix("+"))
    return terms.literal(cell) if re.match(r"[@!]|[+-]?[\d.]+(\[|[QP]\d+$)", cell) else cell


def _triple(cells: list[str]) -> list[Parsed]:
    """Make a triple of three cells. The parser of N-Triples checks those that are terms, and the rest become IRIs."""
    is_term = [bool(_TERM.fullmatch(cell)) for cell in cells]
    is_term[0] = is_term[0] and cells[0][0] != '"'  # No subject is a literal, so this is a name in quotes.
    if not all(cells):
        return [(None, None, None, "A cell is empty")]
    if is_term == [True, True, False]:  # Perhaps a literal that lost its quotes, and so no name.
        return [(None, None, None, 'The object is bare, but the rest are terms. Write it as <iri> or "text"')]
    written = [
        cell.translate(_LINE_BREAKS) if term else "<urn:name>" for cell, term in zip(cells, is_term, strict=True)
    ]
    parsed = parse_line(" ".join([*written, "."]).encode(), is_quads=False)
    if len(parsed) != 1 or any(
        term and cell[0] == "<" and ">" in cell[:-1] for cell, term in zip(cells, is_term, strict=True)
    ):
        return [(None, None, None, "A cell holds more than one term")]
    *canonical, problem = parsed[0]
    if canonical[0] is None:
        return parsed
    subject, predicate, target = (canonical[n] if is_term[n] else terms.iri(cells[n]) for n in range(3))
    return [(subject, predicate, target, problem)]
