"""Which columns of a table are the subject, the predicate and the object, by their names or positions."""

import re
from collections.abc import Sequence

from gnce.errors import GnceError

_ROLES = (
    "subject s subj sub head h source src from node1 entity1 e1 start x",
    "predicate p pred relation relationship rel r property label edge type",
    "object o obj tail t target dst to node2 entity2 e2 end value y",
)
EXPORTED = (r".*:start_id(\(.*\))?|_start|~from", r".*:type|_type|~label", r".*:end_id(\(.*\))?|_end|~to")
"""As property graphs are exported: by Neo4j, by its APOC, and for Gremlin."""
_NODE_ID, _OF_NODES = re.compile(r".*:id(\(.*\))?"), {":id", ":label", "_labels", "~id"}
_DECORATION = re.compile(r"^[#?:\s]+|[ _-]?(?:id|name|entity|node|iri|uri|type)$")


class SideFileError(GnceError):
    """A file of a kind that comes with graphs, and holds none. In a folder, it is skipped."""


def has_plain_names(names: Sequence[str]) -> bool:
    """Whether they are beyond doubt those of a header."""
    return any({name.lower() for name in names} >= set(own.split()) for own in ("subject predicate object", "s p o"))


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
    exported = [[place for place, name in enumerate(lowered) if re.fullmatch(role, name)] for role in EXPORTED]
    if all(exported):
        return tuple(places[0] for places in exported)
    if exported[0] and exported[2]:
        raise GnceError(f"{where} holds a property graph's edges with no type. Add a column :TYPE.")
    if _OF_NODES.intersection(lowered) or any(map(_NODE_ID.fullmatch, lowered[:1])):
        raise SideFileError(f"{where} holds the nodes of a property graph, as Neo4j exports them. Give its edges.")
    for spellings in (
        [name.lstrip("#?: ") for name in lowered],
        [_DECORATION.sub("", name) or name for name in lowered],
    ):
        found = [[spellings.index(word) for word in role.split() if word in spellings] for role in _ROLES]
        # Among more columns, only the plainest names are trusted.
        is_plain = "subject" in spellings or has_plain_names(spellings)
        if all(found) and (len(names) == 3 or all(len(set(places)) == 1 for places in found) or is_plain):
            return tuple(places[0] for places in found)
    if len(names) == 3 and found[0] and found[2] and min(len(lowered[found[n][0]]) for n in (0, 2)) > 1:
        return found[0][0], 3 - found[0][0] - found[2][0], found[2][0]
    return None


def numbered_places(wanted: Sequence[str], width: int, where: str) -> tuple[int, ...] | None:
    """Where the columns are given by position, from 1."""
    if not wanted or not all(name.isdecimal() for name in wanted):
        return None
    if not all(1 <= int(name) <= width for name in wanted):
        raise GnceError(f"ingest.columns is {','.join(wanted)}, but {where} has the columns 1 to {width}. Mend it.")
    return tuple(int(name) - 1 for name in wanted)


def unnamed_columns(where: str, names: Sequence[str]) -> GnceError:
    return GnceError(
        f"{where} has the columns {list(names)}. It must have exactly three, or ones named subject, predicate and "
        "object. Give those three by name or by position, such as: --set ingest.columns=2,3,4"
    )
