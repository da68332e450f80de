"""Whatever a caller gives as a query, to a basic graph pattern or a tree."""

import json
import re
from collections.abc import Mapping

from gnce.config.limits import MAX_PATTERNS
from gnce.config.prefixes import checked_prefixes
from gnce.errors import GnceError, QueryError
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.fast_path import parse_plain
from gnce.sparql.outlines import as_basic_pattern, outline_of
from gnce.sparql.query import NO_PREFIXES, Query, QueryLike, from_patterns
from gnce.sparql.syntax.queries import read_query, tree_of

_MAX_FAST_CHARACTERS = 50_000  # The fast path does not bound what prefixed names come to.
_DECLARATION = re.compile(r"(?i)@?prefix\s+([^\s:]*):\s*<([^<>\s]*)>\s*\.?|#.*|(\S+)")


def parse_whole(source: QueryLike | Query | WholeQuery, prefixes: Mapping[str, str] = NO_PREFIXES) -> WholeQuery:
    """Read any query as a tree.

    >>> parse_whole("SELECT * { ?s a ?o FILTER(?s != ?o) }").select.where.filters
    (Call(name='!=', arguments=('?s', '?o')),)
    """
    return tree_of(source, prefixes)


def parse_any(
    source: QueryLike | Query | WholeQuery, prefixes: Mapping[str, str] = NO_PREFIXES, rows: bool = False
) -> Query | WholeQuery:
    """A Query where one basic graph pattern gives the answer, and otherwise the tree.

    With `rows`, the answer is the number of rows that the query returns, and not that of its WHERE clause.

    >>> text = "SELECT DISTINCT ?s { ?s ?p ?o }"
    >>> parse_any(text).left_out, parse_any(text, rows=True).select.duplicates
    (('DISTINCT',), 'DISTINCT')
    """
    if isinstance(source, str):
        # These tests spare the fast path most of the queries that it would give up on halfway.
        is_whole = "FILTER" in source or source.find("{") != source.rfind("{") or (rows and "DISTINCT" in source)
        if not is_whole and len(source) <= _MAX_FAST_CHARACTERS:
            query = parse_plain(source, prefixes)
            if query and len(query.atoms) <= 3 * MAX_PATTERNS and not (rows and query.left_out):
                return query
        source = read_query(source, prefixes)
    elif not isinstance(source, WholeQuery):
        query = source if isinstance(source, Query) else from_patterns(source)
        if len(query.atoms) > 3 * MAX_PATTERNS:
            raise _too_many_patterns(len(query.atoms) // 3)
        return query
    return as_basic_pattern(source, rows) or source


def parse_query(source: QueryLike | Query | WholeQuery, prefixes: Mapping[str, str] = NO_PREFIXES) -> Query:
    """Read one basic graph pattern, from SPARQL text or a list of triple patterns.

    >>> parse_query("PREFIX : <urn:> SELECT * { ?s :p ?o, 'x'@EN }").patterns
    [('?s', '<urn:p>', '?o'), ('?s', '<urn:p>', '"x"@en')]
    """
    query = parse_any(source, prefixes)
    if isinstance(query, Query):
        return query
    blocks, constructs, _ = outline_of(query, prefixes)
    if not constructs:
        raise _too_many_patterns(sum(len(block.atoms) for block in blocks) // 3)
    raise QueryError(
        f"The query uses {' and '.join(constructs)}, but only one basic graph pattern is taken here. "
        "Give the triple patterns alone; `gnce explain` shows each group of them."
    )


def _too_many_patterns(number: int) -> QueryError:
    return QueryError(f"The query has {number} triple patterns, but the limit is {MAX_PATTERNS}. Split it.")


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
