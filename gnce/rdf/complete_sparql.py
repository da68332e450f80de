"""All of SPARQL 1.1, through rdflib's grammar.

rdflib rewrites what it reads: it expands tabs in strings, resolves escapes twice and respells numbers.
So IRIs, strings and numbers are swapped for numbered stand-ins first, and put back from the parse tree.
"""

import bisect
import re
import threading
from typing import Any, NoReturn
from urllib.parse import urljoin

from pyparsing import ParseBaseException
from rdflib import BNode, Literal, URIRef, Variable
from rdflib.plugins.sparql.parser import parseQuery

from gnce.errors import QueryError
from gnce.rdf import terms, tokens
from gnce.rdf.query import Query

_NAME_CHARACTER = r"(?:[\w\u00b7-\U000effff:%-]|\\.)"
_TOKEN = re.compile(
    rf"(?P<comment>{tokens.COMMENT})|(?P<iri>{tokens.IRI})|(?P<string>{tokens.STRING})"
    rf"|(?P<number>{tokens.NUMBER})|(?P<variable>[?$][\w\u00b7-\U000effff]+)|{tokens.LANGUAGE}"
    rf"|(?:[^\W\d][\w\u00b7-\U000effff.-]*+)?:(?:(?!-){_NAME_CHARACTER}++(?:\.+{_NAME_CHARACTER}++)*+)?|[^\W\d]\w*",
    re.DOTALL,
)
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")
_CONSTRUCTS = {
    "Filter": "FILTER",
    "OptionalGraphPattern": "OPTIONAL",
    "GroupOrUnionGraphPattern": "UNION",
    "MinusGraphPattern": "MINUS",
    "GraphGraphPattern": "GRAPH",
    "ServiceGraphPattern": "SERVICE",
    "Bind": "BIND",
    "InlineData": "VALUES",
    "SubSelect": "a subquery",
}
_GRAMMAR_LOCK = threading.Lock()  # pyparsing finds the arity of its actions on first use, unguarded.


def parse_complete(text: str) -> Query:
    masked = _MaskedText(text)
    try:
        with _GRAMMAR_LOCK:
            prologue, query = parseQuery(masked.text)
        return _Reader(masked.originals, prologue).read(query)
    except ParseBaseException as error:
        raise _syntax_error(text, masked.original_position(error.loc)) from None
    except RecursionError:
        raise QueryError("The query is nested too deeply to parse. Flatten its groups and lists.") from None


def _syntax_error(text: str, position: int) -> QueryError:
    line, column = text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)
    place = f"at or after {text[position : position + 40]!r}" if text[position:].strip() else "at its end"
    return QueryError(
        f"SPARQL syntax error in line {line}, column {column}, {place}. "
        "A query looks like: SELECT * WHERE { ?s <http://example.org/p> ?o }"
    )


class _MaskedText:
    def __init__(self, text: str) -> None:
        self.originals = [""]  # No stand-in is 0, which would lose its sign.
        self._ends, self._shifts = [0], [0]
        self.text = _TOKEN.sub(self._stand_in, text).replace("\t", " ")

    def _stand_in(self, match: re.Match[str]) -> str:
        token, key = match[0], len(self.originals)
        if match.lastgroup is None or (match.lastgroup == "variable" and match.string[match.start() - 1].isspace()):
            return token
        if match.lastgroup == "number":
            sign = token[0] if token[0] in "+-" else " "
            stand_in = f"{sign}{key} " if token.lstrip("+-").isdigit() else f"{sign}{key}e0 "
        elif match.lastgroup == "variable":
            stand_in = f" {token}"  # Right after a predicate, rdflib would take its ? for a path's.
        else:
            stand_in = {"comment": " ", "iri": f"<{key}>", "string": f'"{key}"'}[match.lastgroup]
        self.originals.append(token)
        self._shifts.append(self._shifts[-1] + len(token) - len(stand_in))
        self._ends.append(match.end() - self._shifts[-1])
        return stand_in

    def original_position(self, position: int) -> int:
        return position + self._shifts[bisect.bisect_right(self._ends, position) - 1]


def _refuse(construct: str) -> NoReturn:
    raise QueryError(
        f"The query uses {construct}, but gnce takes only basic graph patterns. "
        "Give it the triple patterns alone, one group at a time."
    )


def _holds_aggregate(node: Any) -> bool:
    if isinstance(node, dict):
        return getattr(node, "name", "").startswith("Aggregate_") or _holds_aggregate(list(node.values()))
    return not isinstance(node, str) and hasattr(node, "__iter__") and any(map(_holds_aggregate, node))


class _Reader:
    def __init__(self, originals: list[str], prologue: Any) -> None:
        self._originals = originals
        self._base = ""
        self._prefixes: dict[str, str] = {}
        self._blank_nodes: dict[object, str] = {}
        self._atoms: list[str] = []
        for declaration in prologue:
            if declaration.name == "Base":
                self._base = self._iri(declaration.iri)
            else:
                self._prefixes[declaration.prefix or ""] = self._iri(declaration.iri)

    def read(self, query: Any) -> Query:
        if query.datasetClause:
            _refuse("FROM")
        if "valuesClause" in query:
            _refuse("VALUES")
        if query.where is None and query.name == "DescribeQuery":
            _refuse("DESCRIBE with no WHERE clause")
        if query.where is not None:
            self._group(query.where)
        limits = query.limitoffset or {}
        modifiers = {
            query.name.removesuffix("Query").upper(): query.name != "SelectQuery",
            str(query.modifier): query.modifier,
            "GROUP BY": query.groupby,
            "aggregates": not query.groupby and _holds_aggregate(query.projection),
            "HAVING": query.having,
            "LIMIT": "limit" in limits,
            "OFFSET": "offset" in limits,
        }
        return Query(self._atoms, tuple(name for name, present in modifiers.items() if present))

    def _group(self, group: Any) -> None:
        if group.name == "SubSelect":
            _refuse(_CONSTRUCTS[group.name])
        for part in group.part or []:
            if part.name == "TriplesBlock":
                flat = [node for triples in part.triples for node in triples]
                for subject, path, target in zip(flat[::3], flat[1::3], flat[2::3], strict=True):
                    self._path(self._term(subject), path, self._term(target))
            elif part.name == "GroupOrUnionGraphPattern" and len(part.graph) == 1:
                self._group(part.graph[0])
            else:
                _refuse(_CONSTRUCTS[part.name])

    def _path(self, subject: str, path: Any, target: str) -> None:
        kind = path.name if isinstance(path, dict) else None  # type: ignore[attr-defined]
        if kind == "PathAlternative":
            if len(path.part) > 1:
                _refuse("the property path operator |")
            self._path(subject, path.part[0], target)
        elif kind == "PathSequence":
            stops = [subject, *(self._blank_node(object()) for _ in path.part[1:]), target]
            for position, step in enumerate(path.part):
                self._path(stops[position], step, stops[position + 1])
        elif kind == "PathEltOrInverse":
            self._path(target, path.part, subject)
        elif kind == "PathElt":
            if path.mod:
                _refuse(f"the property path operator {path.mod}")
            self._path(subject, path.part, target)
        elif kind in ("PathNegatedPropertySet", "DistinctPath"):
            _refuse("the property path operator !" if kind == "PathNegatedPropertySet" else "a DISTINCT path")
        else:
            self._atoms += [subject, self._term(path), target]

    def _blank_node(self, identity: object) -> str:
        return self._blank_nodes.setdefault(identity, f"?_:{len(self._blank_nodes)}")

    def _term(self, node: Any) -> str:
        if isinstance(node, Variable):
            return f"?{node}"
        if isinstance(node, BNode):
            return self._blank_node(node)
        if isinstance(node, Literal):
            if isinstance(node.value, bool):
                return terms.literal(str(node), datatype=f"<{terms.XSD}boolean>")
            return terms.number(self._originals[abs(int(node.value))])
        if isinstance(node, URIRef) or node.name == "pname":
            return terms.iri(self._iri(node))
        quoted = self._originals[int(node.string)]
        quotes = 3 if quoted[:3] in ('"""', "'''") else 1
        datatype = None if node.datatype is None else self._term(node.datatype)
        return terms.literal(terms.unescape(quoted[quotes:-quotes]), node.lang, datatype)

    def _iri(self, node: Any) -> str:
        if not isinstance(node, URIRef):
            prefix = node.prefix or ""
            if prefix not in self._prefixes:
                raise QueryError(f"The prefix '{prefix}:' is not declared. Add: PREFIX {prefix}: <...>")
            return self._prefixes[prefix] + re.sub(r"\\(.)", r"\1", node.localname or "")
        if not node.isdigit():
            return str(node)  # The grammar's own, such as rdf:type for `a`.
        value = terms.unescape(self._originals[int(node)][1:-1])
        if _SCHEME.match(value):
            return value
        try:
            resolved = urljoin(self._base, value)
        except ValueError as error:
            raise QueryError(f"<{value}> cannot be resolved against BASE <{self._base}>: {error}.") from None
        return resolved + "#" if value.endswith("#") and not resolved.endswith("#") else resolved
