"""Where a table keeps its triples: the delimiter, the title and header lines, and the columns."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from gnce.errors import GnceError

_log = logging.getLogger(__name__)

_ROLES = (
    "subject s subj sub head h source src from node1 entity1 e1 start x",
    "predicate p pred relation relationship rel r property label edge type",
    "object o obj tail t target dst to node2 entity2 e2 end value y",
)
_DECORATION = re.compile(r"^[#?:\s]+|[ _-]?(?:id|name|entity|node|iri|uri|type)$")
_MOST_TITLE_LINES, _SAMPLE_LINES = 5, 2000


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int = 3
    places: tuple[int, ...] = (0, 1, 2)
    """The columns of the subject, the predicate and the object."""
    is_quoted: bool = False
    """Whether quotes enclose cells, as in CSV, and are not those of literals."""
    skipped: tuple[str, ...] = ()
    """The title and header lines. They are skipped wherever they stand, since files are often joined end to end."""


def split_cells(line: str, delimiter: str, is_quoted: bool, width: int = 3) -> list[str]:
    """Without the spaces around cells, and the empty ones with which spreadsheets pad a row."""
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if is_quoted else None
    except csv.Error:
        cells = None
    return trimmed(cells or line.split(delimiter), width)


def trimmed(cells: list[str], width: int) -> list[str]:
    cells = [cell.strip(" \t\ufeff") for cell in cells]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return cells


def _lines(sample: str) -> list[str]:
    return [line for line in sample.split("\n")[:_SAMPLE_LINES] if line.strip(" \t,;|")]


def _usual_width(lines: list[str], delimiter: str, is_quoted: bool) -> tuple[int, int]:
    widths = Counter(len(split_cells(line, delimiter, is_quoted)) for line in lines if not line.startswith("# "))
    return max(widths.items(), key=lambda item: (item[1], item[0] == 3), default=(0, 0))


def find_delimiter(sample: str) -> str | None:
    if "\0" in sample:
        return None
    found = {delimiter: _usual_width(_lines(sample), delimiter, delimiter != "\t") for delimiter in "\t,;|"}
    fitting = [delimiter for delimiter, (width, _) in found.items() if width >= 3]
    return max(fitting, key=lambda delimiter: (delimiter == "\t", found[delimiter][1]), default=None)


def named_places(names: Sequence[str], wanted: Sequence[str], where: str) -> tuple[int, ...] | None:
    """The columns that `wanted` names or, with none wanted, those whose names give their roles.

    >>> named_places(["Head", "Tail_ID", "Relation"], [], "a table")
    (0, 2, 1)
    """
    lowered = [name.strip().lower() for name in names]
    if wanted:
        if missing := [name for name in wanted if name.lower() not in lowered]:
            raise GnceError(f"{where} has no column {missing[0]!r}, only {list(names)}. Mend ingest.columns.")
        return tuple(lowered.index(name.lower()) for name in wanted)
    for spellings in (
        [name.lstrip("#?: ") for name in lowered],
        [_DECORATION.sub("", name) or name for name in lowered],
    ):
        found = [[spellings.index(word) for word in role.split() if word in spellings] for role in _ROLES]
        # Among more columns, only the plainest names are trusted.
        if all(found) and (len(names) == 3 or all(len(set(places)) == 1 for places in found) or "subject" in spellings):
            return tuple(places[0] for places in found)
    return None


def unnamed_columns(where: str, names: Sequence[str]) -> GnceError:
    return GnceError(
        f"{where} has the columns {list(names)}. It must have exactly three, or ones named subject, predicate and "
        "object. Name yours with: --set ingest.columns=SUBJECT,PREDICATE,OBJECT"
    )


def find_layout(name: str, sample: str, kind: str, columns: Sequence[str], has_header: bool | None) -> Layout:
    lines, delimiter = _lines(sample), find_delimiter(sample) or ("\t" if kind == "tsv" else ",")
    is_quoted = delimiter != "\t" or any(re.match(r'"|[^\t]*\t"|.*\t"""', line) for line in lines)
    width = max(_usual_width(lines, delimiter, is_quoted)[0], 3)
    rows = [split_cells(line, delimiter, is_quoted, width) for line in lines]
    is_row = [len(row) == width and sum(map(bool, row)) >= 3 for row in rows]
    first = next((number for number, fits in enumerate(is_row) if fits and not lines[number].startswith("# ")), 0)
    titles = [line for line in lines[:first] if not line.startswith("#")]
    if not any(is_row) or len(titles) > _MOST_TITLE_LINES:
        return Layout(delimiter, is_quoted=is_quoted)
    for title in titles:
        _log.info(f"Took {title[:80]!r} in {name} for a title, and skipped it.")
    places = None if has_header is False else named_places(rows[first], columns, name)
    if places is None and width > 3:
        raise unnamed_columns(name, rows[first])
    is_header = places is not None or bool(has_header)
    if is_header and has_header is None and not columns:
        _log.info(f"Took {lines[first][:80]!r} in {name} for a header.")
    if has_header is None and not is_header and _stands_out(rows[first], rows[first + 1 :]):
        _log.warning(f"took {lines[first][:80]!r} in {name} for a triple. If it is a header, set ingest.header=true.")
    return Layout(delimiter, width, places or (0, 1, 2), is_quoted, tuple(lines[: first + is_header]))


def _stands_out(row: list[str], others: list[list[str]]) -> bool:
    return len(others) >= 10 and set(row).isdisjoint(cell for other in others for cell in other)
