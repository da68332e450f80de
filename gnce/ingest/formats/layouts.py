"""Detects a table's layout: its delimiter, its title and header lines, and the columns that hold the triple."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

from gnce.errors import GnceError
from gnce.ingest.formats.columns import (
    EXPORTED,
    chosen_columns,
    has_plain_names,
    has_term_columns,
    positions_by_name,
    positions_by_number,
    term_positions,
    unnamed_columns_error,
)
from gnce.ingest.formats.signed_changes import WATCHED_ROLES, refuse_change_feed

if TYPE_CHECKING:
    from gnce.config.settings import IngestSettings

_log = logging.getLogger(__name__)

_KGTK = {"node1", "label", "node2"}
_MAX_TITLE_LINES = 5
"""More admit a longer preamble, and risk taking bad rows for one."""
SAMPLE_ROWS = 2000
"""The rows from which a layout is guessed. More make the guess safer, and slower."""
UNIT_SEPARATOR = "\x1f"
"""Joins the cells of a DataFrame's row, and those of a CSV file's row once their quotes are removed."""


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int = 3
    positions: tuple[int, ...] = (0, 1, 2)
    """The columns of the subject, the predicate and the object, and then those of `roles`."""
    is_quoted: bool = False
    """Whether quotes enclose cells, as in CSV. Otherwise they belong to literals."""
    skipped: tuple[str, ...] = ()
    """The title and header lines. They are skipped wherever they occur, since files are often concatenated."""
    is_ragged: bool = False
    """Whether a row may have any number of cells, so long as it reaches all of `positions`."""
    variant: Literal["plain", "lists", "kgtk", "with nodes"] = "plain"
    """With `lists`, an object's cell may hold several names, and with `kgtk`, KGTK's values. `with nodes` skips the
    rows that describe a node, in which all three cells are empty.
    """
    roles: tuple[str, ...] = ()
    """What each further column gives, such as `datatype`."""
    graphs: tuple[str, ...] = ()
    """If it is not empty, only rows in these graphs are read."""
    keeps_spaces: bool = False
    """Whether the spaces around a literal are part of it, and do not just pad its cell."""
    may_be_short: bool = False
    """Whether a row may leave out the empty cells that end it."""

    @property
    def is_typed(self) -> bool:
        """Whether further columns give the object's datatype, language or kind."""
        return any(role not in ("graph", *WATCHED_ROLES) for role in self.roles)


def split_cells(line: str, delimiter: str, is_quoted: bool, width: int = 3) -> list[str]:
    """Split a line into cells, and trim them as `trimmed` does."""
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if is_quoted else None
    except csv.Error:
        cells = None
    return trimmed(cells or line.split(None if delimiter == " " else delimiter), width)


def trimmed(cells: list[str], width: int) -> list[str]:
    """Strip the spaces around cells, and drop the empty cells beyond `width` with which spreadsheets pad a row."""
    cells = [cell.strip(" \t\ufeff") for cell in cells]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return cells


def _lines(sample: str) -> list[str]:
    return [line for line in sample.split("\n")[:SAMPLE_ROWS] if line.strip(" \t,;|")]


def _usual_width(lines: list[str], delimiter: str, is_quoted: bool) -> tuple[int, int]:
    """Return the most common number of cells in a line, and how many lines have it."""
    widths = Counter(len(split_cells(line, delimiter, is_quoted)) for line in lines if not line.startswith("# "))
    return max(widths.items(), key=lambda item: (item[1], item[0] == 3), default=(0, 0))


def _is_a_list_of_pairs(sample: str) -> bool:
    return _usual_width([line.strip() for line in _lines(sample)], "\t", False)[0] == 2


def find_delimiter(sample: str) -> str | None:
    """Return the delimiter that gives most lines three or more cells, or None if the sample is no such table."""
    if "\0" in sample:
        return None
    found = {delimiter: _usual_width(_lines(sample), delimiter, delimiter != "\t") for delimiter in "\t,;|"}
    fitting = [delimiter for delimiter, (width, _) in found.items() if width >= 3]
    if _is_a_list_of_pairs(sample):  # Its second column is text, whatever that holds.
        return None
    if fitting:
        return max(fitting, key=lambda delimiter: (delimiter == "\t", found[delimiter][1]))
    lines = [line for line in _lines(sample) if not line.startswith("#") and not line.strip().isdecimal()]
    width, alike = _usual_width(lines, " ", False)
    return " " if (width == 3 or (width > 3 and alike > 2)) and alike >= 0.9 * len(lines) else None


def has_too_few_columns(sample: str) -> bool:
    lines = _lines(sample)
    if "\0" in sample or not lines:
        return False
    widths = (_usual_width(lines, delimiter, False) for delimiter in "\t ,")
    return _is_a_list_of_pairs(sample) or all(width < 3 and alike > len(lines) * 0.7 for width, alike in widths)


def _is_quoted(lines: list[str], delimiter: str) -> bool:
    """Whether quotes enclose cells. That needs evidence between tabs, where a quote may also start a literal."""
    if delimiter in ",;|":
        return True
    sign = r'"|[^\t]*\t"|.*\t"""'
    if any(line.count("\t") > 2 and has_term_columns(line.split("\t")) for line in lines[: _MAX_TITLE_LINES + 1]):
        sign += r'|.*\t"[^\t"]*(?:""|\t|$)'  # Its literals are bare text, with any quote, tab or line break.
    if delimiter == " " or not any(re.match(sign, line) for line in lines):
        return False
    try:
        return all(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        return "end of data" in str(error) and len(lines) == SAMPLE_ROWS


def _known_header(lines: list[str], delimiter: str) -> tuple[int, list[str]]:
    """Return the line number and the names of a header from KGTK or a property graph, or (0, []) if there is none."""
    for number, line in enumerate(lines[: _MAX_TITLE_LINES + 1]):
        names = [name.lower() for name in split_cells(line, delimiter, delimiter != " ")]
        if set(names) >= _KGTK or (len(names) > 2 and any(re.fullmatch(EXPORTED[0], name) for name in names)):
            return number, names
    return 0, []


def _width(lines: list[str], delimiter: str, is_quoted: bool, is_chosen: bool) -> int:
    """Return the table's number of columns.

    A row ends in empty cells both where a spreadsheet pads it and where the last columns are seldom filled. The first
    full row tells which, since it may be a header. If the user chose columns, any row does.
    """
    rows = [split_cells(line, delimiter, is_quoted, len(line) + 1) for line in lines if not line.startswith("# ")]
    padded = max(Counter(map(len, rows)).items(), key=lambda item: item[1], default=(0, 0))[0]
    filled = [len(trimmed(row, 3)) for row in rows if len(row) == padded and sum(map(bool, row)) >= 3]
    headers = [len(trimmed(row, 3)) for row in rows[: _MAX_TITLE_LINES + 1] if has_plain_names(row)]
    return max(3, _usual_width(lines, delimiter, is_quoted)[0], *headers, *(filled if is_chosen else filled[:1]))


def _has_short_rows(lines: list[str], delimiter: str) -> bool:
    """Whether an editor may have stripped the tabs that end lines, under a header that leaves no cell in doubt."""
    is_stripped = delimiter == "\t" and not any(line.endswith("\t") for line in lines)
    return is_stripped and any(has_plain_names(line.split("\t")[:3]) for line in lines[:1])


def _names_term_columns(rows: list[list[str]], settings: "IngestSettings") -> bool:
    """Whether the first row is a header that names a further column, though the triple's columns have unusual names."""
    chosen = {name.lower() for name in chosen_columns(settings).values() if name and not name.isdecimal()}
    is_chosen = not chosen.isdisjoint(cell.lower() for cell in rows[0])
    return is_chosen or (has_term_columns(rows[0][3:]) and _stands_out(rows[0], rows[1:], 1))


def find_layout(name: str, sample: str, kind: str, settings: "IngestSettings") -> Layout:
    """Detect the layout of a text file from a sample of its start."""
    columns, has_header, chosen = settings.columns, settings.header, any(chosen_columns(settings).values())
    lines, delimiter = _lines(sample), find_delimiter(sample) or ("\t" if kind == "tsv" else ",")
    header, names = _known_header(lines, delimiter)
    is_kgtk = set(names) >= _KGTK
    is_quoted = _is_quoted(lines[: header + 1] if is_kgtk else lines, delimiter)
    width = len(names) or _width(lines, delimiter, is_quoted, bool(columns or chosen))
    rows = [split_cells(line, delimiter, is_quoted, width) for line in lines]
    is_short = _has_short_rows(lines, delimiter)
    if is_short:
        rows = [row + [""] * (width - len(row)) for row in rows]
    is_row = [len(row) == width and sum(map(bool, row)) >= 3 for row in rows]
    fitting = (number for number, fits in enumerate(is_row) if fits and not lines[number].startswith("# "))
    first = header if names else next(fitting, 0)
    titles = [line for line in lines[:first] if not line.startswith("#")]
    if not any(is_row) or len(titles) > _MAX_TITLE_LINES:
        return _with_roles(Layout(delimiter, is_quoted=is_quoted), name, [""] * 3, [], settings)
    is_from_pandas = all(cell == str(number) for number, cell in enumerate(filter(None, rows[first])))
    are_names = set(columns) <= set(rows[first]) and (has_header or (has_header is None and is_from_pandas))
    numbered = None if are_names else positions_by_number(columns, width, name)
    named = None if has_header is False else positions_by_name(rows[first], [] if numbered else columns, name)
    is_header = named is not None or (_names_term_columns(rows[first:], settings) if has_header is None else has_header)
    body = [row for row, fits in zip(rows, is_row, strict=True) if fits][is_header:]
    taken = numbered or named or (() if width > 3 else (0, 1, 2))
    watched = refuse_change_feed(name, rows[first], body, is_header, taken)
    for title in titles:
        _log.info(f"Took {title[:80]!r} in {name} for a title, and skipped it.")
    if is_header and has_header is None and not columns:
        _log.info(f"Took {lines[first][:80]!r} in {name} for a header.")
    triple = numbered or named or _guessed_positions(name, rows[first], titles, body)
    if has_header is None and not is_header and _stands_out(rows[first], rows[first + 1 :], 10):
        _log.warning(f"took {lines[first][:80]!r} in {name} for a triple. If it is a header, set ingest.header=true.")
    is_ragged = is_kgtk or bool(numbered and not chosen and delimiter == "\t" and len(set(map(len, rows[first:]))) > 1)
    layout = Layout(
        delimiter, width, triple, is_quoted, tuple(lines[: first + is_header]), is_ragged, may_be_short=is_short
    )
    layout = _with_roles(layout, name, rows[first] if is_header else [""] * width, body, settings)
    layout = _watching(layout, watched)
    if is_kgtk or "_labels" in names:
        return replace(layout, variant="kgtk" if is_kgtk else "with nodes")
    if layout.is_typed:
        is_padded = re.search(rf"^ | $| [{delimiter}]|[{delimiter}] ", re.sub('"[^"]*"', "x", lines[first]))
        return replace(layout, keeps_spaces=delimiter != " " and not is_padded)
    return replace(layout, variant="lists") if _are_lists([row[triple[2]] for row in body]) else layout


def table_layout(
    where: str, names: Sequence[str], rows: Sequence[Sequence[object]], settings: "IngestSettings"
) -> tuple[tuple[int, ...], Layout]:
    """Detect the layout of a table whose columns have names, such as Parquet.

    Returns the positions of the columns to take, and the layout of lines that join just those columns.
    """
    wanted, cells = settings.columns, [["" if cell is None else str(cell) for cell in row] for row in rows]
    triple = positions_by_number(wanted, len(names), where) if set(wanted) - set(names) else None
    triple = triple or positions_by_name(names, wanted, where) or ((0, 1, 2) if len(names) == 3 else None)
    watched = refuse_change_feed(where, names, cells, not re.fullmatch(r"_c0|0", "".join(names[:1])), triple or ())
    if triple is None:
        raise unnamed_columns_error(where, names)
    layout = _with_roles(Layout(UNIT_SEPARATOR, positions=triple, keeps_spaces=True), where, names, cells, settings)
    layout = _watching(layout, watched)
    return layout.positions, replace(layout, width=len(layout.positions), positions=tuple(range(len(layout.positions))))


def _with_roles(
    layout: Layout, where: str, names: Sequence[str], rows: Sequence[Sequence[str]], settings: "IngestSettings"
) -> Layout:
    """Add the further columns that describe the object or give the graph."""
    lowered = [name.lower() for name in names]
    if set(lowered) >= _KGTK or any(re.fullmatch(EXPORTED[0], name) for name in lowered):
        # The other columns of these are properties of the edge, whatever their names.
        unset = [role for role, name in chosen_columns(settings).items() if name is None and role != "graph"]
        settings = settings.model_copy(update={f"{role}_column": "" for role in unset})
    found = term_positions(where, names, rows, layout.positions, settings)
    return replace(
        layout, positions=(*layout.positions, *found.values()), roles=tuple(found), graphs=tuple(settings.graphs)
    )


def _watching(layout: Layout, watched: Sequence[tuple[str, int]]) -> Layout:
    """Add the columns in which a later row may mark a deletion."""
    roles, positions = (role for role, _ in watched), (position for _, position in watched)
    may_be_short = layout.may_be_short or (layout.is_ragged and bool(watched))
    return replace(
        layout, positions=(*layout.positions, *positions), roles=(*layout.roles, *roles), may_be_short=may_be_short
    )


def _guessed_positions(name: str, first: list[str], titles: list[str], rows: list[list[str]]) -> tuple[int, ...]:
    """Guess the triple's columns without a header. OpenKE's files have a count, and then head, tail and relation."""
    if len(first) > 3:
        raise unnamed_columns_error(name, first)
    is_counted = len(titles) == 1 and titles[0].strip().isdecimal()
    _, middles, lasts = (len({row[position] for row in rows}) for position in range(3))
    are_numbers, is_named_so = all(cell.isdecimal() for row in rows for cell in row), "2id" in name.rpartition("/")[2]
    if are_numbers and ((is_counted and is_named_so) or ((is_counted or is_named_so) and lasts <= middles)):
        return 0, 2, 1
    has_values = not are_numbers and any(re.match(r'["\d]', row[2]) for row in rows)  # They are no predicates.
    if len(rows) >= 20 and 5 * lasts <= middles and not has_values:
        raise GnceError(
            f"Column 2 of {name} has {middles:,} values where column 3 has {lasts:,}, so either may be the predicate. "
            "If the order is subject, object, predicate, set ingest.columns=1,3,2, and otherwise 1,2,3."
        )
    return 0, 1, 2


def _are_lists(objects: list[str]) -> bool:
    """Whether the cells that have spaces are all lists of paths or IRIs, as in Freebase's subsets."""
    spaced = [cell.split() for cell in objects if " " in cell and cell[0] != '"']
    return bool(spaced) and all(re.search("[a-z]/|/[a-z]", word) for words in spaced for word in words)


def _stands_out(row: list[str], others: list[list[str]], fewest: int) -> bool:
    """Whether the row shares no cell with the others, of which there must be at least `fewest`."""
    return len(others) >= fewest and set(row).isdisjoint(cell for other in others for cell in other)


def described(layout: Layout) -> str:
    """Describe a layout for the user.

    >>> described(Layout("\\t", positions=(0, 2, 1)))
    'a table with tabs, whose subject, predicate and object are the columns 1,3,2'
    """
    separator = {"\t": "tabs", " ": "spaces", ",": "commas"}.get(layout.delimiter, repr(layout.delimiter))
    more = {
        "plain": "",
        "lists": ", with several objects in a cell",
        "kgtk": ", with KGTK's values",
        "with nodes": ". Its nodes' labels and properties are not read",
    }
    columns = named_roles(layout, [str(position + 1) for position in layout.positions])
    return f"a table with {separator}, whose {columns}{more[layout.variant]}"


def named_roles(layout: Layout, columns: Sequence[str]) -> str:
    """Say in words which column has which role. `columns` has a name for each of the layout's positions."""
    further = (f", with the {role} in {column}" for role, column in zip(layout.roles, columns[3:], strict=True))
    return f"subject, predicate and object are the columns {','.join(columns[:3])}{''.join(further)}"
