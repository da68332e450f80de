"""Whatever a caller gives as a query, to a Query."""

import json
import re
from collections.abc import Mapping

from gnce.config.limits import MAX_PATTERNS
from gnce.config.prefixes import checked_prefixes
from gnce.errors import GnceError, QueryError
from gnce.sparql.query import NO_PREFIXES, Query, QueryLike, from_patterns
from gnce.sparql.quick import parse_plain

MAX_CHARACTERS = 1_000_000
_DECLARATION = re.compile(r"(?i)@?prefix\s+([^\s:]*):\s*<([^<>\s]*)>\s*\.?|#.*|(\S+)")


def parse_query(source: QueryLike, prefixes: Mapping[str, str] = NO_PREFIXES) -> Query:
    """Read SPARQL text, or a list of triple patterns.

    >>> parse_query("PREFIX : <urn:> SELECT * { ?s :p ?o, 'x'@EN }").patterns
    [('?s', '<urn:p>', '?o'), ('?s', '<urn:p>', '"x"@en')]
    """
    if isinstance(source, str):
        query = parse_plain(within_limit(source), prefixes) or _parse_complete(source, prefixes)
    else:
        query = source if isinstance(source, Query) else from_patterns(source)
    if len(query.atoms) > 3 * MAX_PATTERNS:
        raise QueryError(
            f"The query has {len(query.atoms) // 3} triple patterns, but the limit is {MAX_PATTERNS}. Split it."
        )
    return query


def within_limit(text: str) -> str:
    if len(text) > MAX_CHARACTERS:
        raise QueryError(f"The query has {len(text):,} characters, but the limit is {MAX_CHARACTERS:,}. Split it.")
    return text


def _parse_complete(text: str, prefixes: Mapping[str, str]) -> Query:
    from gnce.sparql.complete import parse_complete  # Building the grammar takes a third of a second.

    return parse_complete(text.removeprefix("\ufeff"), prefixes)


def parse_prefixes(text: str, where: object) -> dict[str, str]:
    """From declarations in SPARQL or Turtle, or a JSON object.

    >>> parse_prefixes("PREFIX a: <urn:a#> @prefix : <urn:> .", "a file")
    {'a': 'urn:a#', '': 'urn:'}
    """
    rule = "It must hold lines such as: PREFIX foaf: <http://xmlns.com/foaf/0.1/>"
    if text.lstrip().startswith("{"):
        try:
            return checked_prefixes(json.loads(text))
        except (ValueError, RecursionError) as error:
            raise GnceError(f"{where} is not JSON: {error}. {rule}") from None
    declared = list(_DECLARATION.finditer(text))
    if stray := next((match[3] for match in declared if match[3]), None):
        raise GnceError(f"{where} has {stray[:80]!r}. {rule}")
    return checked_prefixes({match[1]: match[2] for match in declared if match[2] is not None})
