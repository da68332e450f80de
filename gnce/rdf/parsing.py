"""Whatever a caller gives as a query, to a Query."""

from gnce.errors import QueryError
from gnce.rdf.query import MAX_PATTERNS, Query, QueryLike, from_patterns
from gnce.rdf.quick_sparql import parse_plain


def parse_query(source: QueryLike) -> Query:
    """Read SPARQL text, or a list of triple patterns.

    >>> parse_query("PREFIX : <urn:> SELECT * { ?s :p ?o, 'x'@EN }").patterns
    [('?s', '<urn:p>', '?o'), ('?s', '<urn:p>', '"x"@en')]
    """
    if isinstance(source, str):
        query = parse_plain(source) or _parse_complete(source)
    else:
        query = source if isinstance(source, Query) else from_patterns(source)
    if len(query.atoms) > 3 * MAX_PATTERNS:
        raise QueryError(
            f"The query has {len(query.atoms) // 3} triple patterns, but the limit is {MAX_PATTERNS}. Split it."
        )
    return query


def _parse_complete(text: str) -> Query:
    from gnce.rdf.complete_sparql import parse_complete  # Building the grammar takes a third of a second.

    return parse_complete(text.removeprefix("\ufeff"))
