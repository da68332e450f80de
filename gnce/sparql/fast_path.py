"""The parser's fast path: it reads a SELECT over one basic graph pattern with a few regular expressions.

It never reports an error. Any query that it does not recognize in full is left to the complete parser in `syntax`.
"""

import re
from collections.abc import Mapping

from gnce.errors import QueryError
from gnce.rdf import terms
from gnce.sparql import tokens
from gnce.sparql.dialects import are_ordinary, well_known_namespace
from gnce.sparql.query import NO_PREFIXES, Query

_SPACE = r"[ \t\r\n]"
_GAP = rf"(?:{_SPACE}++|{tokens.COMMENT}+)*+"
_VARIABLE = r"[?$][A-Za-z0-9_]++"
_NAME = r"[A-Za-z0-9_-]*+(?:\.[A-Za-z0-9_-]++)*+"
_PREFIX = rf"(?:[A-Za-z]{_NAME})?:"
_PREFIXED = rf"{_PREFIX}(?:[A-Za-z0-9_]{_NAME})?+(?!\.*[:%\\]|\.\.)"
_ABSOLUTE_IRI = r"<[A-Za-z]++:[!#-;=?-\[\]_a-z~\u00a0-\ud7ff]*+>"

_HEAD = re.compile(
    rf"{_GAP}((?:(?i:PREFIX){_SPACE}+{_PREFIX}{_SPACE}*{_ABSOLUTE_IRI}{_GAP})*+)"
    rf"(?i:SELECT){_SPACE}+(?:((?i:DISTINCT|REDUCED)){_SPACE}+)?(?:\*|(?:{_VARIABLE}{_SPACE}*)+)"
    rf"{_SPACE}*(?i:WHERE)?{_SPACE}*\{{",
    re.ASCII,
)
_DECLARATION = re.compile(rf"{tokens.COMMENT}|{_SPACE}({_PREFIX}){_SPACE}*({_ABSOLUTE_IRI})")
_TOKEN = re.compile(
    rf"{_SPACE}*+({_ABSOLUTE_IRI}|{_VARIABLE}|\.(?![0-9])|[;,}}]"
    rf"|{tokens.SHORT_STRING}(?:{tokens.LANGUAGE}|\^\^(?:{_ABSOLUTE_IRI}|{_PREFIXED}))?"
    rf"|{_PREFIXED}|a(?={_SPACE})|{tokens.NUMBER}(?={_SPACE}|[;,}}])|{tokens.COMMENT}|(?s:.+))"
)
_LIMIT = re.compile(rf"(?i:LIMIT){_SPACE}+[0-9]+{_GAP}", re.ASCII)
_WHOLE_TOKEN = re.compile(
    rf"{_PREFIXED}|(?P<number>{tokens.NUMBER})"
    rf"|(?P<string>{tokens.SHORT_STRING})(?:(?P<language>{tokens.LANGUAGE})|\^\^(?P<datatype>{_ABSOLUTE_IRI}|{_PREFIXED}))?"
)
_END = "\0"


def parse_plain(text: str, known: Mapping[str, str] = NO_PREFIXES) -> Query | None:
    """Return the query's triple patterns, or None if it needs the complete parser.

    `known` holds the namespaces of prefixes that the query may use without declaring them.
    """
    head = _HEAD.match(text)
    if head is None:
        return None
    prefixes = dict(_DECLARATION.findall(head[1])) if head[1] else {}
    if known:
        prefixes = {f"{name}:": f"<{iri}>" for name, iri in known.items() if f"{name}:" in text} | prefixes
    # The last alternative of _TOKEN swallows the rest of the text. With _END in it, it equals no token.
    found = _TOKEN.findall(text + _END, head.end())
    if not found:
        return None
    rest = found.pop()
    left_out: tuple[str, ...] = (head[2].upper(),) if head[2] else ()
    if rest != _END and rest[0] != "#":  # A comment may end the text.
        if not _LIMIT.fullmatch(rest[:-1]):
            return None
        left_out += ("LIMIT",)
    while found and found[-1][0] == "#":
        found.pop()
    if not found or found.pop() != "}":
        return None
    try:
        atoms = _atoms(found, prefixes)
    except QueryError:
        return None
    return None if atoms is None or not are_ordinary(atoms[1::3]) else Query(atoms, left_out)


def _atoms(found: list[str], prefixes: dict[str, str]) -> list[str] | None:
    """Return the atoms of the patterns that the tokens form, three for each, or None if they form anything else."""
    atoms: list[str] = []
    position = 0  # The next atom's position in its pattern, or 3 once the pattern is complete.
    for token in found:
        if position == 3:
            if token == ".":
                position = 0
            elif token == ";":
                atoms.append(atoms[-3])
                position = 1
            elif token == ",":
                atoms += atoms[-3:-1]
                position = 2
            elif token[0] != "#":
                return None
            continue
        atom = token if token[0] in "<?" else _atom(token, position, prefixes)
        if atom is None:
            if token[0] == "#":
                continue
            return None
        atoms.append(atom)
        position += 1
    return atoms if position in (0, 3) else None


def _atom(token: str, position: int, prefixes: dict[str, str]) -> str | None:
    """Return a token's variable or N-Triples text, or None if it cannot stand at this position of a pattern."""
    if token[0] == "$":
        return "?" + token[1:]
    if token == "a":
        return terms.RDF_TYPE if position == 1 else None
    match = _WHOLE_TOKEN.fullmatch(token)
    if match is None:
        return None
    if match.lastgroup is None:
        return _expand(token, prefixes)
    if position != 2:
        return None
    if match["number"]:
        return None if token[0] == "+" else terms.number(token)  # After a predicate, + may be a path.
    language, datatype = match["language"], match["datatype"]
    return terms.literal(
        terms.unescape(match["string"][1:-1]),
        language and language[1:],
        datatype and _expand(datatype, prefixes),
    )


def _expand(name: str, prefixes: dict[str, str]) -> str:
    if name[0] == "<":
        return name
    prefix, _, local = name.partition(":")
    if declared := prefixes.get(prefix + ":"):
        return f"{declared[:-1]}{local}>"
    return f"<{well_known_namespace(prefix, local)}{local}>"
