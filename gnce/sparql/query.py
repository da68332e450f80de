"""`Query`: one basic graph pattern as a flat list of atoms, which is how most of gnce sees a query."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.rdf import terms
from gnce.sparql.dialects import HINTS, are_ordinary, is_hint, refuse_magic

NO_PREFIXES: Mapping[str, str] = MappingProxyType({})

_VARIABLE = re.compile(r"\?[A-Za-z0-9_]+")

QueryLike = str | Iterable[Sequence[str]]
"""SPARQL text, or a list of (subject, predicate, object)."""


class Query(NamedTuple):
    atoms: list[str]
    """The subject, predicate and object of each pattern in turn. Each is `?name` or a term's N-Triples text."""

    left_out: tuple[str, ...] = ()
    """The names of what the query has beside its patterns and an estimate ignores, such as DISTINCT or LIMIT."""

    @property
    def patterns(self) -> list[tuple[str, str, str]]:
        return list(zip(self.atoms[::3], self.atoms[1::3], self.atoms[2::3], strict=True))

    def with_plain_variables(self) -> "Query":
        """Return the query with new names for the variables, such as blank nodes, that SPARQL could not write."""
        odd = [atom for atom in dict.fromkeys(self.atoms) if atom[0] == "?" and not _VARIABLE.fullmatch(atom)]
        free = (name for number in itertools.count() if (name := f"?b{number}") not in self.atoms)
        renamed = dict(zip(odd, free, strict=False))
        return self._replace(atoms=[renamed.get(atom, atom) for atom in self.atoms])

    def to_sparql(self) -> str:
        return "SELECT * WHERE { " + " . ".join(map(" ".join, self.with_plain_variables().patterns)) + " }"


def from_patterns(patterns: Iterable[Sequence[str]]) -> Query:
    """Check a list of (subject, predicate, object), and return it as a Query without its hints."""
    if not isinstance(patterns, Iterable) or isinstance(patterns, bytes | dict):
        raise QueryError(
            f"{patterns!r:.80} is not a query. Give SPARQL text, or a list of (subject, predicate, object)."
        )
    atoms: list[str] = []
    for pattern in patterns:
        is_triple = isinstance(pattern, tuple | list) and len(pattern) == 3
        if not is_triple or not all(isinstance(atom, str) for atom in pattern):
            raise QueryError(
                f"{pattern!r:.80} is not a triple pattern. Give three strings: subject, predicate, object."
            )
        if len(atoms) == 3 * MAX_PATTERNS:
            raise QueryError(f"The query has more triple patterns than the limit, which is {MAX_PATTERNS}. Split it.")
        atoms += [_atom(atom) for atom in pattern]
    return Query(atoms) if are_ordinary(atoms[1::3]) else _without_hints(Query(atoms))


def _without_hints(query: Query) -> Query:
    for predicate in query.atoms[1::3]:
        refuse_magic(predicate)
    return Query([atom for pattern in query.patterns if not is_hint(pattern[1]) for atom in pattern], (HINTS,))


def _atom(text: str) -> str:
    if len(text) > 1 and text[0] in "?$" and text.isprintable():
        return "?" + text[1:]
    if text.startswith("_:") and text.isprintable():
        return "?" + text  # In a pattern, a blank node is a variable.
    return terms.canonical_term(text)
