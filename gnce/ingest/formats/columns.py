"""Which columns of a table are the subject, the predicate and the object, by their names or positions."""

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
EXPORTED = (r".*:start_id(\(.*\))?|_start|~from", r".*:type|_type|~label", r".*:end_id(\(.*\))?|_end|~to")
"""As property graphs are exported: by Neo4j, by its APOC, and for Gremlin."""
_NODE_ID, _OF_NODES = re.compile(r".*:id(\(.*\))?"), {":id", ":label", "_labels", "~id"}
_DECORATION = re.compile(r"^[#?:\s]+|[ _-]?(?:id|name|entity|node|iri|uri|type)$")


_OF_OBJECT = r"(?:(?:o|obj|object|literal|value|tail|term|xml|xsd)[ _.:-]?)?"
_ROLE_NAMES = {
    "datatype": rf"{_OF_OBJECT}(?:data[ _-]?type(?:[ _-]?[iu]ri)?|dtype)",
    "language": rf"{_OF_OBJECT}lang(?:uage)?(?:[ _-]?(?:tag|code))?",
    "kind": rf"{_OF_OBJECT}(?:(?:term|node)[ _-]?)?(?:kind|type|is[ _-]?(?:literal|iri|uri))",
    "graph": r"g|context|(?:named[ _-]?)?graph(?:[ _-]?(?:name|iri|uri|id))?",
}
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
_WEB_ADDRESS = re.compile(r"<?(?:[A-Za-z][A-Za-z0-9+.-]*://|urn:)\S*")
_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*"(@[\w-]+|\^\^<[^<>]*>)?', re.DOTALL)
NULLS = frozenset(("", "\\N", "NULL", "null", "None", "NaN", "NA", "N/A", "<NA>"))
"""As databases, pandas and R write a cell that has no value."""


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


def _bare(name: str) -> str:
    return name.strip().lstrip("#?:").lower()


def has_term_columns(names: Sequence[str]) -> bool:
    """Whether a well-known name may give an object's datatype, language or kind."""
    return any(
        re.fullmatch(_ROLE_NAMES[role], _bare(name)) for role in ("datatype", "language", "kind") for name in names
    )


def chosen_columns(settings: "IngestSettings") -> dict[str, str | None]:
    """By role. None leaves it to the well-known names, and an empty name says that there is no such column."""
    return {role: getattr(settings, f"{role}_column") for role in _ROLE_NAMES}


def term_places(
    where: str,
    names: Sequence[str],
    rows: Sequence[Sequence[str]],
    triple: Sequence[int],
    settings: "IngestSettings",
) -> dict[str, int]:
    """By role, from a table's column names, which may be empty, and its first rows.

    Beside those of the settings, the roles are `is_literal` and `is_iri` for a kind that is true or false, and `value`
    for a column that has the literals, where the object's has only nodes.
    """
    places, others = dict[str, int](), {place: _bare(name) for place, name in enumerate(names) if place not in triple}
    for role, chosen in chosen_columns(settings).items():
        if chosen:
            places[role] = _chosen_place(where, names, role, chosen, triple)
            others.pop(places[role], None)
    for role in (role for role, chosen in chosen_columns(settings).items() if chosen is None):
        found = [place for place, name in others.items() if re.fullmatch(_ROLE_NAMES[role], name)]
        if role == "kind":  # `type` more often holds classes.
            found = [place for place in found if _holds_kinds(others[place], [row[place] for row in rows])]
        if len(found) > 1 and (role != "graph" or settings.graphs):
            listed = " and ".join(names[place] for place in found)
            raise GnceError(f"In {where}, the columns {listed} may each give the {role}. Set ingest.{role}_column.")
        if found:
            places[role] = found[0]
    if not settings.graphs:
        places.pop("graph", None)
    elif "graph" not in places and (len(names) > 3 + len(places) or DEFAULT_GRAPH not in settings.graphs):
        raise GnceError(
            f"ingest.graphs is {settings.graphs}, but {where} has no column of graphs. Name one in "
            "ingest.graph_column, or take all its rows with: --set 'ingest.graphs=[]'"
        )
    if places.keys() - {"graph"} == {"language"} and settings.language_column is None:
        _refuse_doubtful_language(where, names[places["language"]], rows, triple, places["language"])
    values = [place for place, name in others.items() if name == "value"]
    if values and places.keys() - {"graph"}:
        places["value"] = values[0]
    if "kind" in places and (truth := re.search(r"is.?(literal|iri|uri)$", _bare(names[places["kind"]]))):
        places["is_literal" if truth[1] == "literal" else "is_iri"] = places.pop("kind")
    return places


def _chosen_place(where: str, names: Sequence[str], role: str, chosen: str, triple: Sequence[int]) -> int:
    by_name = {str(place + 1): place for place in range(len(names))}
    by_name |= {_bare(name): place for place, name in enumerate(names) if name}
    if (place := by_name.get(_bare(chosen))) is None:
        known = list(names) if any(names) else f"1 to {len(names)}"
        raise GnceError(f"{where} has no column {chosen!r}, only {known}. Mend ingest.{role}_column.")
    if place in triple:
        raise GnceError(f"The column {chosen!r} of {where} is part of its triple. Mend ingest.{role}_column.")
    return place


def _kind(cell: str) -> str | None:
    return _KINDS.get(re.sub(r"[ _@-]", "", cell.lower()))


def _holds_kinds(name: str, cells: Sequence[str]) -> bool:
    if not name.endswith(("kind", "type")):  # Such as is_literal.
        return True
    cells = [cell.strip() for cell in cells if cell.strip() not in NULLS]
    known = [cell for cell in cells if _kind(cell) or _WELL_KNOWN_DATATYPE.search(cell)]
    if len(known) < len(cells) and all(cell.lower() in _ALSO_CLASSES for cell in known):
        return False
    return 2 * len(known) >= len(cells) or any(_kind(cell) == "literal" for cell in known)


def _refuse_doubtful_language(
    where: str, name: str, rows: Sequence[Sequence[str]], triple: Sequence[int], place: int
) -> None:
    """A table of facts from several languages' texts has such a column too, and its objects are nodes."""
    subjects, tagged = {row[triple[0]] for row in rows}, [row for row in rows if row[place].strip() not in NULLS]
    objects = [row[triple[2]] for row in tagged if row[triple[2]] != row[triple[0]]]
    linked, addresses = [cell for cell in objects if cell in subjects], list(filter(_WEB_ADDRESS.fullmatch, objects))
    words = [row[place] for row in tagged if not _USUAL_TAG.fullmatch(row[place].strip())]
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


def _description(said: Mapping[str, str]) -> tuple[str | None, str | None, str | None]:
    """The kind, the language and the datatype. Some tables keep two or all three in one column."""
    kind, language, datatype = None, said.get("language"), None
    for role, cell in said.items():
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


def described_object(text: str, said: Mapping[str, str], is_beside_terms: bool) -> str | None:
    """An object as a term, where its row's other cells, by role, say which. Raises ValueError where they conflict.

    >>> described_object("_:x", {"language": "EN"}, False), described_object("a b", {"kind": "uri"}, False)
    ('"_:x"@en', '<a\\\\u0020b>')
    """
    kind, language, datatype = _description(said)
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
