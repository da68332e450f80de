"""The limits that keep parsing linear in the text, and every walk of a tree within Python's stack."""

from gnce.errors import QueryError
from gnce.sparql.algebra import Select, Triple, Values

MAX_CHARACTERS = 1_000_000
MAX_NESTING = 100
"""Of brackets. The parser takes at most five frames for each, and nine where one holds a subquery."""
MAX_SUBQUERY_NESTING = 50
"""More would pass MAX_NESTING or MAX_DEPTH, but might first overflow the stack."""
MAX_DEPTH = 150
"""Of the tree, in nodes."""
MAX_OPERATORS = 100
"""In one chain of + - * /, each of which makes the tree a level deeper."""
MAX_REPEATED_CHARACTERS = 200_000
"""What INCLUDE, and a path with several objects, may add to the query."""
MAX_EXPANDED_CHARACTERS = 100_000_000
"""The length of a prefix's IRI, or of the base, times the number of tokens."""
MAX_DIGITS = 100
"""Of LIMIT and OFFSET."""


def check_depth(select: Select) -> None:
    level: list[object] = [select]
    for _ in range(MAX_DEPTH):
        below: list[object] = []
        for node in level:
            if isinstance(node, Triple):
                below.append(node.predicate)
            elif not isinstance(node, Values):
                for name in node.__slots__:  # type: ignore[attr-defined]
                    value = getattr(node, name)
                    below += value if isinstance(value, tuple) else (value,)
        level = [node for node in below if node is not None and not isinstance(node, (str, int))]
        if not level:
            return
    raise too_deep()


def too_deep() -> QueryError:
    return QueryError(f"The query's operators are nested deeper than the limit of {MAX_DEPTH}. Flatten them.")
