"""Change feeds, patches and updates, which are refused: as a graph, they would add the triples that they delete."""

import re
from collections.abc import Collection, Sequence

from gnce.errors import GnceError
from gnce.ingest.formats.columns import NULLS

_ADVICE = (
    "gnce does not apply signed changes. Give the graph as it now is or, to `gnce update`, the added triples alone in "
    "--add and the deleted ones in --remove"
)
_NODE = r"(?:<[^<>\s]*>|_:\S+|[\w.-]*:\S+)"
_TRIPLE = rf"{_NODE}[ \t]++{_NODE}[ \t]++(?:[<\"].*|\S+[ \t]*+(?:{_NODE}[ \t]*)?)\.[ \t]*$"
_GRAPH = rf"(?:(?:GRAPH\s++)?{_NODE}|DEFAULT|NAMED|ALL)"
_FORMS = {
    "RDF Patch": rf"[AD][ \t]++{_TRIPLE}|T[XCA][ \t]*+\.[ \t]*$|(?:H|P[AD])[ \t]++\S++[ \t]++[<\"].*\.[ \t]*$",
    "SPARQL Update": (
        rf"(?i:(?:SPARQL\s++)?(?:WITH\s*+{_NODE}\s*+)?(?:INSERT|DELETE|ADD)\s*+(?:DATA|WHERE)?\s*+"
        rf"(?:(?:FROM|INTO|IN)\s++{_GRAPH}\s*+)?(?:#.*+\s*+)*+\{{|(?:INSERT|DELETE)\s++DATA[ \t]*+$"
        rf"|(?:LOAD|CLEAR|DROP|CREATE|COPY|MOVE|ADD)\s++(?:SILENT\s++)?{_GRAPH}(?:\s++(?:IN)?TO\s++{_GRAPH})?\s*+(?:;|\Z))"
    ),
    "a diff": rf"(?:[+-][ \t]*+|[<>][ \t]++){_TRIPLE}|--- .*+\n\+\+\+ |diff --git |@@ -\d",
}
_PROLOGUE = r"(?:\s++|#.*+|(?i:@?PREFIX\s++[^\s:]*+:|@?BASE)\s*+<[^<>]*+>(?:[ \t]*+\.)?)*+"
_OPENING = re.compile(f"{_PROLOGUE}(?:{'|'.join(f'({form})' for form in _FORMS.values())})", re.MULTILINE)

_FEED_COLUMNS = re.compile(
    r"_change_type|metadata\$action|__\$operation|_hoodie_operation|__op|_ab_cdc_deleted_at|is_added"
)
"""The columns of change feeds: Delta's, Iceberg's, BigQuery's, Snowflake's, SQL Server's, Hudi's, Debezium's,
Airbyte's, Fivetran's and gnce's own.
"""
_DELETION_FLAGS = re.compile(r"_*(?:(?:hoodie_|fivetran_)?(?:is_?)?(?:deleted|removed)|deleted_(?:at|on))")
_SIGN_COLUMNS = re.compile(r"_*(?:op|operation|action|change|sign|diff|row_?kind|added)(?:_?type)?")
_DELETING_WORDS = {"del", "delete", "deleted", "remove", "removed", "update_preimage"}
_VERBS = "add added insert inserted create created update updated upsert update_postimage"
_WORDS = {*_VERBS.split(), *_DELETING_WORDS}
_SET = re.compile(r"true|t|1(?:\.0)?|yes|y|x|deleted|removed|\d{4}-\d\d-\d\d.*|\d{10,}")
_NOT_SET = {"false", "f", "0", "0.0", "no", "n", *(null.lower() for null in NULLS)}
DELETED_ROW = "The row is marked as deleted"
WATCHED_ROLES = ("deletion flag", "sign")
_CONVENTIONS = ({"+", "-"}, {"A", "D"}, {"I", "U", "D"}, {"c", "r", "u", "d"}, {"+I", "-U", "+U", "-D"})
_SIGNS = {"1", "+1", "-1", "0", "true", "false", *_WORDS, *(sign.lower() for signs in _CONVENTIONS for sign in signs)}


def signed_form(text: str) -> str | None:
    """Return the name of the language of changes in which a file or a rejected line starts, or None.

    >>> signed_form("PREFIX : <urn:> DELETE DATA { :a :p :b }"), signed_form("D <urn:a> <urn:p> 1 .")
    ('SPARQL Update', 'RDF Patch')
    """
    match = _OPENING.match(text)
    return list(_FORMS)[match.lastindex - 1] if match and match.lastindex else None


def refuse_signed_text(where: str, text: str) -> None:
    if form := signed_form(text):
        raise GnceError(f"{where} is {form}, and {_ADVICE}.")


def has_sign_columns(names: Sequence[str]) -> bool:
    """Whether a name may be that of a column which tells additions from deletions."""
    patterns = _FEED_COLUMNS, _DELETION_FLAGS, _SIGN_COLUMNS
    return any(known.fullmatch(name.strip().lower()) for known in patterns for name in names)


def marks_deletion(role: str, cell: str) -> bool:
    """Whether a cell marks its row as deleted, in a column that `refuse_change_feed` returned to be watched."""
    if role == "deletion flag":
        return cell.lower() not in _NOT_SET
    return cell.lower() in (*_DELETING_WORDS, "d", "-d", "-u", "-", "-1")


def deleted_row_error(where: str, row: str) -> GnceError:
    return GnceError(f"{where} is a change data feed, since it marks the row {row[:120]!r} as deleted, and {_ADVICE}.")


def refuse_change_feed(
    where: str, names: Sequence[str], rows: Sequence[Sequence[str]], has_header: bool, triple: Collection[int]
) -> list[tuple[str, int]]:
    """Raise if a table's column names or first rows show that it is a change feed.

    `triple` has the positions of the subject, predicate and object. Returns the role and the position of each column
    that marks no deletion in these rows, but may do so in a later one.
    """
    watched = []
    for position, name in enumerate(names):
        values = {row[position].strip() for row in rows} - {""}
        lowered = {value.lower() for value in values}
        if _FEED_COLUMNS.fullmatch(name.lower()):
            raise GnceError(
                f"{where} is a change data feed, by its column {name}, and {_ADVICE}, each without that column."
            )
        if position in triple:
            continue
        if has_header and _DELETION_FLAGS.fullmatch(name.lower()):
            are_set = [bool(_SET.fullmatch(value)) for value in lowered - _NOT_SET]  # A count of deletions is no flag.
            role, is_signed = "" if are_set else "deletion flag", 2 * sum(are_set) > len(are_set)
        elif has_header and _SIGN_COLUMNS.fullmatch(name.lower()):
            role, is_signed = "" if values else "sign", 2 * len(lowered & _SIGNS) > len(lowered)
        elif values and lowered <= _WORDS:
            role, is_signed = "sign", bool(lowered & _DELETING_WORDS)
        else:
            role, is_signed = "", bool(values) and not has_header and any(values <= signs for signs in _CONVENTIONS)
        if is_signed:
            raise GnceError(
                f"{where} seems to be a change data feed: its column {name if has_header else position + 1} holds "
                f"{sorted(values)[:5]}. {_ADVICE}. If that column marks no change, leave it out."
            )
        watched += [(role, position)] if role else []
    return watched
