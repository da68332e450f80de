"""Reading the prologue, and the atoms: variables as `?name`, and IRIs and literals as their N-Triples text."""

import re
from collections.abc import Mapping
from urllib.parse import urljoin

from gnce.errors import QueryError
from gnce.rdf import terms
from gnce.sparql.dialects import DEFINE, well_known_namespace
from gnce.sparql.syntax.cursor import MAX_EXPANDED_CHARACTERS, Cursor

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*+:")
_BOOLEANS = {word.upper(): terms.literal(word, datatype=f"<{terms.XSD}boolean>") for word in ("true", "false")}


def is_variable(token: str) -> bool:
    return token[0] in "?$" and token != "?"


def is_iri(token: str) -> bool:
    """Whether a token is an IRI in angle brackets or a prefixed name."""
    return token[-1] == ">" if token[0] == "<" else ":" in token and token[0] not in "\"'_"


class AtomReader(Cursor):
    def __init__(self, text: str, prefixes: Mapping[str, str]) -> None:
        super().__init__(text)
        self.base = ""
        self.dropped: dict[str, None] = {}
        self.is_verbatim = "\\" not in self.text
        """Whether each IRI in angle brackets and each short string is its own N-Triples text: no escape, no BASE."""
        self.is_standard = "\\" not in text or ("\\u" not in text and "\\U" not in text)
        self._given = prefixes
        self._namespaces: dict[str, str] = {}  # Each prefix's IRI as N-Triples text, without the closing bracket.

    def prologue(self) -> None:
        """Read the declarations PREFIX, BASE and DEFINE."""
        tokens = self.tokens
        while True:
            keyword = tokens[self.at].upper()
            if keyword == "PREFIX":
                self.at += 1
                prefix, colon, local = tokens[self.at].partition(":")
                if local or not colon:
                    self.fail("a prefix, such as foaf:")
                self.at += 1
                self._namespaces[prefix] = self._declared_iri()[:-1]
            elif keyword == "PREFIX:":  # Strictly a prefixed name, but other parsers read it as PREFIX and :
                self.at += 1
                self._namespaces[""] = self._declared_iri()[:-1]
            elif keyword == "BASE":
                self.at += 1
                self.base = terms.unescape(self._declared_iri()[1:-1])
                self.is_verbatim = False
            elif keyword == "DEFINE":
                self.at += 1
                self._define()
            else:
                return

    def _declared_iri(self) -> str:
        if self.tokens[self.at][0] != "<":
            self.fail("an IRI in angle brackets")
        iri = self.iri()
        if len(iri) * len(self.tokens) > MAX_EXPANDED_CHARACTERS:
            raise QueryError(
                f"With a prefix or base of {len(iri):,} characters, the query's names may come to more than the "
                f"limit of {MAX_EXPANDED_CHARACTERS:,}. Shorten it, or split the query."
            )
        return iri

    def _define(self) -> None:
        """Read and drop an option of Virtuoso, as in DEFINE input:inference "rules". Its prefix is never declared."""
        if not is_iri(self.tokens[self.at]):
            self.fail("the name of an option, such as sql:select-option")
        self.at += 1
        self.constant("the option's value")
        while self.take(","):
            self.constant("the option's value")
        self.dropped[DEFINE] = None

    def variable(self) -> str:
        token = self.tokens[self.at]
        if token[0] not in "?$" or token == "?":
            self.fail("a variable")
        self.at += 1
        return token if token[0] == "?" else "?" + token[1:]

    def variable_or_iri(self) -> str:
        return self.variable() if is_variable(self.tokens[self.at]) else self.iri("a variable or an IRI")

    def iri(self, expected: str = "an IRI") -> str:
        token = self.tokens[self.at]
        if token[0] == "<" and token[-1] == ">":
            self.at += 1
            return self._resolved(token) if self.base or "\\" in token else token
        prefix, colon, local = token.partition(":")
        if not colon or token[0] in "\"'_":
            self.fail(expected)
        self.at += 1
        if "\\" in local:
            local = local.replace("\\", "")
        return f"{self._namespaces.get(prefix) or self._undeclared(prefix, local)}{local}>"

    def _undeclared(self, prefix: str, local: str) -> str:
        self.is_standard = False
        if prefix not in self._given:
            return "<" + well_known_namespace(prefix, local)
        return self._namespaces.setdefault(prefix, terms.iri(self._given[prefix])[:-1])

    def _resolved(self, token: str) -> str:
        value = terms.unescape(token[1:-1])
        try:
            return terms.iri(value if _SCHEME.match(value) else resolve_iri(self.base, value))
        except ValueError as error:
            raise QueryError(f"<{value:.200}> cannot be resolved against BASE <{self.base:.200}>: {error}.") from None

    def constant(self, expected: str) -> str:
        """Read an IRI or a literal. `expected` is what the syntax error asks for if neither is next."""
        token = self.tokens[self.at]
        first = token[0]
        if first in "\"'":
            return self._literal()
        if first == "<" or ":" in token:
            return self.iri(expected)
        if first in "0123456789+-." and token[-1].isdigit():
            self.at += 1
            return terms.number(token)
        boolean = _BOOLEANS.get(token.upper()) or self.fail(expected)
        self.at += 1
        return boolean

    def string(self) -> str:
        """Read a quoted string, and return its unescaped text."""
        token = self.tokens[self.at]
        if token[0] not in "\"'":
            self.fail("a string")
        self.at += 1
        return terms.unescape(token[3:-3] if token.startswith(('"""', "'''")) else token[1:-1])

    def _literal(self) -> str:
        token, suffix = self.tokens[self.at], self.tokens[self.at + 1]
        if self.is_verbatim and token[0] == '"' != token[1] and suffix[0] not in "@^":
            self.at += 1
            return token
        value = self.string()
        if suffix[0] == "@":
            self.at += 1
            self.is_standard &= suffix.islower()
            return terms.literal(value, suffix[1:])
        if suffix == "^^":
            self.at += 1
            literal = terms.literal(value, datatype=self.iri("a datatype's IRI"))
            self.is_standard &= literal[-1] == ">"
            return literal
        return terms.literal(value)


def resolve_iri(base: str, reference: str) -> str:
    """Resolve a relative IRI against a base.

    `urljoin` alone would ignore a base whose scheme it does not know, and drop an empty query or fragment.
    """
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
