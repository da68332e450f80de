"""The roles of a table's columns, from their names or from the settings.

Three columns hold the subject, the predicate and the object. Further ones may give the object's datatype, language and
kind, and the triple's graph.
"""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from gnce.errors import GnceError
from gnce.ingest.formats.ntriples import DEFAULT_GRAPH
from gnce.rdf import terms

if TYPE_CHECKING:
    from gnce.config.settings import IngestSettings

_ROLES = (
    "subject s subj sub head h source src from node1 entity1 e1 start x",
    "predicate p pred relation relationship rel r property label edge type",
    "object o obj tail t target dst to node2 entity2 e2 end value y",
)
"""The usual names for the subject, the predicate and the object, each in order of preference."""
EXPORTED = (r".*:start_id(\(.*\))?|_start|~from", r".*:type|_type|~label", r".*:end_id(\(.*\))?|_end|~to")
"""The names of those three in exports of property graphs: by Neo4j, by its APOC, and for Gremlin."""
_NODE_ID, _NODE_COLUMNS = re.compile(r".*:id(\(.*\))?"), {":id", ":label", "_labels", "~id"}
_DECORATION = re.compile(r"^[#?:\s]+|[ _-]?(?:id|name|entity|node|iri|uri|type)$")


_OBJECT_PREFIX = r"(?:(?:o|obj|object|literal|value|tail|term|xml|xsd)[ _.:-]?)?"
_ROLE_NAMES = {
    "datatype": rf"{_OBJECT_PREFIX}(?:data[ _-]?type(?:[ _-]?[iu]ri)?|dtype)",
    "language": rf"{_OBJECT_PREFIX}lang(?:uage)?(?:[ _-]?(?:tag|code))?",
    "kind": rf"{_OBJECT_PREFIX}(?:(?:term|node)[ _-]?)?(?:kind|type|is[ _-]?(?:literal|iri|uri))",
    "graph": r"g|context|(?:named[ _-]?)?graph(?:[ _-]?(?:name|iri|uri|id))?",
}
"""The well-known names of the further columns, by role."""
_KINDS = {
    **dict.fromkeys(("iri", "uri", "uriref", "namednode", "node", "resource", "entity", "id", "globalid"), "iri"),
    **dict.fromkeys(("blank", "bnode", "blanknode", "localid"), "blank"),
    **dict.fromkeys(("literal", "typedliteral", "plainliteral"), "literal"),
}
_ALSO_CLASSES = {"node", "resource", "entity", "id"}
_TRUTH = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_XSD_NAMES = (
    "string boolean decimal integer double float date time dateTime dateTimeStamp gYear gMonth gDay gYearMonth "
    "gMonthDay duration yearMonthDuration dayTimeDuration byte short int long unsignedByte unsignedShort unsignedInt "
    "unsignedLong positiveInteger nonNegativeInteger negativeInteger nonPositiveInteger hexBinary base64Binary anyURI "
    "normalizedString token"
)
_LANGUAGE_STRING = f"<{terms.RDF}langString>"
_DATATYPES = {name.lower(): f"<{terms.XSD}{name}>" for name in _XSD_NAMES.split()} | {"langstring": _LANGUAGE_STRING}
_WELL_KNOWN_DATATYPE = re.compile(rf"^xsd?:|XMLSchema#|langString|^(?:{_XSD_NAMES.replace(' ', '|')})$")
_MAY_HAVE_A_LANGUAGE = (None, _LANGUAGE_STRING, _DATATYPES["string"], f"<{terms.RDF}PlainLiteral>")
_PREFIXES = {"xsd": terms.XSD, "xs": terms.XSD, "rdf": terms.RDF}
_LANGUAGE_TAG = re.compile(r"[A-Za-z]+(?:-+[A-Za-z0-9]+)*")
_USUAL_TAG = re.compile(r"@?[A-Za-z]{1,3}(?:[-_].*)?")
WEB_ADDRESS = r"(?:[A-Za-z][A-Za-z0-9+.-]*://|urn:)"
_FULL_IRI = re.compile(rf"<?{WEB_ADDRESS}\S*")
_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*"(@[\w-]+|\^\^<[^<>]*>)?', re.DOTALL)
NULLS = frozenset(("", "\\N", "NULL", "null", "None", "NaN", "NA", "N/A", "<NA>"))
"""How databases, pandas and R write a cell that has no value."""


class SideFileError(GnceError):
    """The file is of a kind that accompanies graphs but holds none. In a folder, it is skipped."""


def has_plain_names(names: Sequence[str]) -> bool:
    """Whether the names include subject, predicate and object, or s, p and o, and so are certainly a header."""
    lowered = {name.lower() for name in names}
    return lowered >= {"subject", "predicate", "object"} or lowered >= {"s", "p", "o"}


def positions_by_name(names: Sequence[str], wanted: Sequence[str], where: str) -> tuple[int, ...] | None:
    """Return the positions of the `wanted` columns or, with none wanted, of those with the usual names, or None.

    >>> positions_by_name(["Head", "Tail_ID", "Relation"], [], "a table")
    (0, 2, 1)
    """
    lowered = [name.strip().lower() for name in names]
    if wanted:
        if missing := [name for name in wanted if name.lower() not in lowered]:
            raise GnceError(f"{where} has no column {missing[0]!r}, only {list(names)}. Mend ingest.columns.")
        return tuple(lowered.index(name.lower()) for name in wanted)
    exported = [[position for position, name in enumerate(lowered) if re.fullmatch(role, name)] for role in EXPORTED]
    if all(exported):
        return tuple(positions[0] for positions in exported)
    if exported[0] and exported[2]:
        raise GnceError(f"{where} holds a property graph's edges with no type. Add a column :TYPE.")
    if _NODE_COLUMNS.intersection(lowered) or any(map(_NODE_ID.fullmatch, lowered[:1])):
        raise SideFileError(f"{where} holds the nodes of a property graph, as Neo4j exports them. Give its edges.")
    for forms in (
        [name.lstrip("#?: ") for name in lowered],
        [_DECORATION.sub("", name) or name for name in lowered],
    ):
        found = [[forms.index(word) for word in role.split() if word in forms] for role in _ROLES]
        # Among more columns, only the plainest names are trusted.
        is_plain = "subject" in forms or has_plain_names(forms)
        if all(found) and (len(names) == 3 or all(len(set(positions)) == 1 for positions in found) or is_plain):
            return tuple(positions[0] for positions in found)
    if len(names) == 3 and found[0] and found[2] and min(len(lowered[found[n][0]]) for n in (0, 2)) > 1:
        return found[0][0], 3 - found[0][0] - found[2][0], found[2][0]
    return None


def positions_by_number(wanted: Sequence[str], width: int, where: str) -> tuple[int, ...] | None:
    """Return the positions of the `wanted` columns if they are given as numbers from 1, and otherwise None."""
    if not wanted or not all(name.isdecimal() for name in wanted):
        return None
    if not all(1 <= int(name) <= width for name in wanted):
        raise GnceError(f"ingest.columns is {','.join(wanted)}, but {where} has the columns 1 to {width}. Mend it.")
    return tuple(int(name) - 1 for name in wanted)


def unnamed_columns_error(where: str, names: Sequence[str]) -> GnceError:
    return GnceError(
        f"{where} has the columns {list(names)}. It must have exactly three, or ones named subject, predicate and "
        "object. Give those three by name or by position, such as: --set ingest.columns=2,3,4"
    )


def _bare(name: str) -> str:
    return name.strip().lstrip("#?:").lower()


def has_term_columns(names: Sequence[str]) -> bool:
    """Whether any name is a well-known one for an object's datatype, language or kind."""
    return any(
        re.fullmatch(_ROLE_NAMES[role], _bare(name)) for role in ("datatype", "language", "kind") for name in names
    )


def chosen_columns(settings: "IngestSettings") -> dict[str, str | None]:
    """Return the settings' column for each role. None looks for a well-known name, and "" says that there is none."""
    return {role: getattr(settings, f"{role}_column") for role in _ROLE_NAMES}


def term_positions(
    where: str,
    names: Sequence[str],
    rows: Sequence[Sequence[str]],
    triple: Sequence[int],
    settings: "IngestSettings",
) -> dict[str, int]:
    """Return the position of each further column by role, from the table's names, which may be empty, and first rows.

    `triple` has the positions of the subject, predicate and object. Beside the roles of the settings, there are
    `is_literal` and `is_iri` for a kind that is true or false, and `value` for a column that holds the literals where
    the object's column holds only nodes.
    """
    positions = dict[str, int]()
    others = {position: _bare(name) for position, name in enumerate(names) if position not in triple}
    for role, chosen in chosen_columns(settings).items():
        if chosen:
            positions[role] = _chosen_position(where, names, role, chosen, triple)
            others.pop(positions[role], None)
    for role in (role for role, chosen in chosen_columns(settings).items() if chosen is None):
        found = [position for position, name in others.items() if re.fullmatch(_ROLE_NAMES[role], name)]
        if role == "kind":  # `type` more often holds classes.
            found = [position for position in found if _holds_kinds(others[position], [row[position] for row in rows])]
        if len(found) > 1 and (role != "graph" or settings.graphs):
            listed = " and ".join(names[position] for position in found)
            raise GnceError(f"In {where}, the columns {listed} may each give the {role}. Set ingest.{role}_column.")
        if found:
            positions[role] = found[0]
    if not settings.graphs:
        positions.pop("graph", None)
    elif "graph" not in positions and (len(names) > 3 + len(positions) or DEFAULT_GRAPH not in settings.graphs):
        raise GnceError(
            f"ingest.graphs is {settings.graphs}, but {where} has no column of graphs. Name one in "
            "ingest.graph_column, or take all its rows with: --set 'ingest.graphs=[]'"
        )
    if positions.keys() - {"graph"} == {"language"} and settings.language_column is None:
        _refuse_doubtful_language(where, names[positions["language"]], rows, triple, positions["language"])
    values = [position for position, name in others.items() if name == "value"]
    if values and positions.keys() - {"graph"}:
        positions["value"] = values[0]
    if "kind" in positions and (truth := re.search(r"is.?(literal|iri|uri)$", _bare(names[positions["kind"]]))):
        positions["is_literal" if truth[1] == "literal" else "is_iri"] = positions.pop("kind")
    return positions


def _chosen_position(where: str, names: Sequence[str], role: str, chosen: str, triple: Sequence[int]) -> int:
    by_name = {str(position + 1): position for position in range(len(names))}
    by_name |= {_bare(name): position for position, name in enumerate(names) if name}
    if (position := by_name.get(_bare(chosen))) is None:
        known = list(names) if any(names) else f"1 to {len(names)}"
        raise GnceError(f"{where} has no column {chosen!r}, only {known}. Mend ingest.{role}_column.")
    if position in triple:
        raise GnceError(f"The column {chosen!r} of {where} is part of its triple. Mend ingest.{role}_column.")
    return position


def _kind(cell: str) -> str | None:
    return _KINDS.get(re.sub(r"[ _@-]", "", cell.lower()))


def _holds_kinds(name: str, cells: Sequence[str]) -> bool:
    """Whether a column named like `type` holds kinds of term or datatypes, and not classes."""
    if not name.endswith(("kind", "type")):  # Such as is_literal.
        return True
    cells = [cell.strip() for cell in cells if cell.strip() not in NULLS]
    known = [cell for cell in cells if _kind(cell) or _WELL_KNOWN_DATATYPE.search(cell)]
    if len(known) < len(cells) and all(cell.lower() in _ALSO_CLASSES for cell in known):
        return False
    return 2 * len(known) >= len(cells) or any(_kind(cell) == "literal" for cell in known)


def _refuse_doubtful_language(
    where: str, name: str, rows: Sequence[Sequence[str]], triple: Sequence[int], position: int
) -> None:
    """Raise if a column named like `language` seems to hold no language tags of the objects.

    A table of facts extracted from texts in several languages has such a column too, but its objects are nodes.
    """
    subjects, tagged = {row[triple[0]] for row in rows}, [row for row in rows if row[position].strip() not in NULLS]
    objects = [row[triple[2]] for row in tagged if row[triple[2]] != row[triple[0]]]
    linked, addresses = [cell for cell in objects if cell in subjects], list(filter(_FULL_IRI.fullmatch, objects))
    words = [row[position] for row in tagged if not _USUAL_TAG.fullmatch(row[position].strip())]
    if linked and (len(tagged) == len(rows) or 2 * len(linked) > len(tagged)):
        doubt = f"{linked[0][:80]!r} is a subject too"
    elif 2 * len(addresses) > len(tagged):
        doubt = f"{addresses[0][:80]!r} looks like an IRI"
    elif 2 * len(words) > len(tagged):
        doubt = f"{words[0][:80]!r} is no usual language tag"
    else:
        return
    raise GnceError(
        f"The column {name} of {where} would make literals of the objects beside it, but {doubt}. If they are "
        f"literals, add --set ingest.language_column={name}, and if they are not, --set ingest.language_column="
    )


def _datatype(cell: str) -> str:
    name = cell.removeprefix("^^").removeprefix("<").removesuffix(">")
    prefix, colon, rest = name.partition(":")
    if colon and not re.search(r"\s", name):
        return terms.iri(_PREFIXES[prefix] + rest if prefix in _PREFIXES else name)
    if name.lower() not in _DATATYPES:
        raise ValueError(
            f"{cell[:80]!r} is no datatype, such as xsd:date, and no kind of term (iri, blank or literal). If its "
            "column holds neither, leave ingest.datatype_column or ingest.kind_column empty"
        )
    return _DATATYPES[name.lower()]


def _description(by_role: Mapping[str, str]) -> tuple[str | None, str | None, str | None]:
    """Return the kind, language and datatype in the cells. Some tables keep two or all three in one column."""
    kind, language, datatype = None, by_role.get("language"), None
    for role, cell in by_role.items():
        if role in ("is_literal", "is_iri") and cell.lower() in _TRUTH:
            kind = "literal" if _TRUTH[cell.lower()] == (role == "is_literal") else "iri"
        elif role in ("language", "graph", "value"):
            continue
        elif named := _kind(cell):
            kind = named
        elif cell.startswith("@"):
            language = cell
        elif not datatype or role == "datatype":
            datatype = _datatype(cell)
    return kind, language and language.removeprefix("@").replace("_", "-"), datatype


def object_term(text: str, by_role: Mapping[str, str], is_beside_terms: bool) -> str | None:
    """Return the object as a term, or None if the other cells do not say which. Raises ValueError on a conflict.

    >>> object_term("_:x", {"language": "EN"}, False), object_term("a b", {"kind": "uri"}, False)
    ('"_:x"@en', '<a\\\\u0020b>')
    """
    kind, language, datatype = _description(by_role)
    if kind in ("iri", "blank"):
        if language or datatype:
            raise ValueError("The object is no literal, and yet has a datatype or a language")
        if kind == "blank" and not text.strip().startswith("_:"):
            raise ValueError("A blank node must be written as _:label, as a subject and as an object")
        text = text.strip()
        return text if not text or re.fullmatch(r"<.*>|_:\S+", text) else terms.iri(text)
    if not (kind or language or datatype):
        return None
    if language and not _LANGUAGE_TAG.fullmatch(language):
        raise ValueError(f"{language[:80]!r} is no language tag, such as en-GB")
    if datatype not in _MAY_HAVE_A_LANGUAGE if language else datatype == _LANGUAGE_STRING:
        raise ValueError(f"A literal of the datatype {datatype} {'cannot have' if language else 'needs'} a language")
    suffix = terms.literal("", language, datatype)[2:]
    if quoted := _QUOTED.fullmatch(text):  # The cell may be a whole term already, which the columns only repeat.
        if not quoted[1] and is_beside_terms:
            return text + suffix
        if quoted[1] and (quoted[1].lower() in (suffix.lower(), f"^^{datatype}".lower()) or not (language or datatype)):
            return text
    return terms.literal(text, language, datatype)
