"""A table's rows to spelled terms. A cell is a term in N-Triples form, or a bare name that becomes `<name>`."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from gnce.rdf import terms
from gnce.rdf.graphs.layouts import Layout, split_cells
from gnce.rdf.graphs.ntriples import PLAIN_IRI, Parsed, as_text, parse_line, with_other_lines

UNIT_SEPARATOR = "\x1f"
"""Joins the cells of a DataFrame's row, and of a CSV file's once their quotes are undone."""
LINE_FEED = "\x1e"
"""Stands for one within such a cell, which would end the line."""

_NAME = r"[A-Za-z0-9/][A-Za-z0-9._~:/?#@!$&'()*+=%-]*"
_TERM = re.compile(r'<.*>|_:\S+|".*"(?:@[\w-]+|\^\^<.*>)?', re.DOTALL)
_LINE_BREAKS = str.maketrans({"\n": "\\n", "\r": "\\r"})


def parse_rows(lines: pa.Array, layout: Layout) -> pa.Table:
    """As `ntriples.parse_lines`."""
    text, gap = as_text(lines), f"\\x{ord(layout.delimiter):02x}"

    def cells(pattern: str) -> pa.Array:
        return pc.extract_regex(text, "^" + gap.join(f"(?P<c{n}>{pattern})" for n in range(layout.width)) + "$")

    names, iris = cells(_NAME), cells(PLAIN_IRI.replace(",;", ""))
    is_name = names.is_valid()
    is_plain = pc.and_not(pc.or_(is_name, iris.is_valid()), pc.is_in(text, pa.array(layout.skipped, pa.string())))
    columns = [
        pc.if_else(is_name, pc.binary_join_element_wise("<", names.field(place), ">", ""), iris.field(place))
        for place in layout.places
    ]
    return with_other_lines(lines, is_plain, [c.filter(is_plain) for c in columns], lambda line: _row(line, layout))


def _row(line: bytes, layout: Layout) -> list[Parsed]:
    try:
        text = line.decode().removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        return [(None, None, None, str(error))]
    cells = split_cells(text, layout.delimiter, layout.is_quoted, layout.width)
    is_file = layout.delimiter != UNIT_SEPARATOR
    cells = cells if is_file else [cell.replace(LINE_FEED, "\n") for cell in cells]
    is_comment = text.startswith("# ") or (text.startswith("#") and len(cells) != layout.width)
    if text in layout.skipped or not text or (is_file and (is_comment or not any(cells))):
        return []
    if len(cells) != layout.width:
        return [(None, None, None, f"The row has {len(cells)} cells, and not {layout.width}")]
    return _triple([cells[place] for place in layout.places])


def _triple(cells: list[str]) -> list[Parsed]:
    is_term = [bool(_TERM.fullmatch(cell)) for cell in cells]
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
    *spelled, problem = parsed[0]
    if spelled[0] is None:
        return parsed
    subject, predicate, target = (spelled[n] if is_term[n] else terms.iri(cells[n]) for n in range(3))
    return [(subject, predicate, target, problem)]
