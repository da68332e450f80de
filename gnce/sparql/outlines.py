"""A workload's record, which may be any query, as its basic graph patterns."""

from collections.abc import Mapping
from typing import Any

from gnce.errors import QueryError
from gnce.sparql.complete import Block, Outline, outline
from gnce.sparql.parsing import parse_query, within_limit
from gnce.sparql.quick import parse_plain


def outline_of(source: Any, prefixes: Mapping[str, str]) -> Outline:
    if isinstance(source, QueryError):
        raise source
    query = parse_plain(within_limit(source), prefixes) if isinstance(source, str) else parse_query(source)
    if query is None:
        return outline(source.removeprefix("\ufeff"), prefixes)
    return Outline([Block((), query.atoms)] * bool(query.atoms), (), query.left_out)
