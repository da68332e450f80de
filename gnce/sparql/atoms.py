"""The parse tree's terms and property paths, as atoms and triple patterns."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import urljoin

from rdflib import BNode, Literal, URIRef, Variable

from gnce.errors import QueryError
from gnce.rdf import terms
from gnce.sparql.grammar import kind_of

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")


def triples_of(block: Any) -> Iterator[tuple[Any, Any, Any]]:
    flat = [node for triples in block for node in triples]
    return zip(flat[::3], flat[1::3], flat[2::3], strict=True)


class AtomReader:
    def __init__(self, originals: list[str], prologue: Any, prefixes: Mapping[str, str]) -> None:
        self._originals, self._base, self._prefixes = originals, "", dict(prefixes)
        self._blank_nodes: dict[object, str] = {}
        for declaration in prologue:
            if declaration.name == "Base":
                self._base = self.iri(declaration.iri)
            else:
                self._prefixes[declaration.prefix or ""] = self.iri(declaration.iri)

    def patterns(self, subject: str, path: Any, target: str) -> Iterator[list[str] | str]:
        """The triple patterns that a path comes to and, for each part of it that comes to none, its name."""
        kind = kind_of(path)
        if kind == "PathAlternative" and len(path.part) > 1:
            yield "the property path operator |"
        elif kind == "PathAlternative":
            yield from self.patterns(subject, path.part[0], target)
        elif kind == "PathSequence":
            stops = [subject, *(self._blank_node(object()) for _ in path.part[1:]), target]
            for position, step in enumerate(path.part):
                yield from self.patterns(stops[position], step, stops[position + 1])
        elif kind == "PathEltOrInverse":
            yield from self.patterns(target, path.part, subject)
        elif kind == "PathElt":
            yield from (
                [f"the property path operator {path.mod}"] if path.mod else self.patterns(subject, path.part, target)
            )
        elif kind in ("PathNegatedPropertySet", "DistinctPath"):
            yield "the property path operator !" if kind == "PathNegatedPropertySet" else "a DISTINCT path"
        else:
            yield [subject, self.atom(path), target]

    def _blank_node(self, identity: object) -> str:
        return self._blank_nodes.setdefault(identity, f"?_:{len(self._blank_nodes)}")

    def atom(self, node: Any) -> str:
        if isinstance(node, Variable):
            return f"?{node}"
        if isinstance(node, BNode):
            return self._blank_node(node)
        if isinstance(node, Literal):
            if isinstance(node.value, bool):
                return terms.literal(str(node), datatype=f"<{terms.XSD}boolean>")
            return terms.number(self._originals[abs(int(node.value))])
        if isinstance(node, URIRef) or node.name == "pname":
            return terms.iri(self.iri(node))
        quoted = self._originals[int(node.string)]
        quotes = 3 if quoted[:3] in ('"""', "'''") else 1
        datatype = None if node.datatype is None else self.atom(node.datatype)
        return terms.literal(terms.unescape(quoted[quotes:-quotes]), node.lang, datatype)

    def iri(self, node: Any) -> str:
        if not isinstance(node, URIRef):
            prefix = node.prefix or ""
            if prefix not in self._prefixes:
                raise QueryError(
                    f"The prefix '{prefix}:' is not declared. Add: PREFIX {prefix}: <...>, or give --prefixes."
                )
            return self._prefixes[prefix] + re.sub(r"\\(.)", r"\1", node.localname or "")
        if not node.isdigit():
            return str(node)  # The grammar's own, such as rdf:type for `a`.
        value = terms.unescape(self._originals[int(node)][1:-1])
        if _SCHEME.match(value):
            return value
        try:
            return _resolve(self._base, value)
        except ValueError as error:
            raise QueryError(f"<{value}> cannot be resolved against BASE <{self._base}>: {error}.") from None


def _resolve(base: str, reference: str) -> str:
    """urljoin leaves a reference alone under a scheme that it does not know, and drops an empty query or fragment."""
    scheme = _SCHEME.match(base)
    if scheme is None:
        return reference
    path, ending = re.split(r"(?=[?#])|\Z", reference, maxsplit=1)
    if not path:
        return re.split("[?#]" if ending.startswith("?") else "#", base)[0] + ending
    rest = base[scheme.end() :]
    if rest.startswith("//") or path.startswith("//"):
        return (
            scheme[0]
            + urljoin(f"{'file' if rest.startswith('///') else 'http'}:{rest}", path).partition(":")[2]
            + ending
        )
    return scheme[0] + urljoin(f"http://h/{rest.lstrip('/')}", path)[8 + (rest[:1] != "/" != path[0]) :] + ending
