"""A query's text with its patterns in another order. All that is outside the WHERE clause stays as it was written."""

import itertools
import re
from collections.abc import Iterator, Sequence

from gnce.sparql import tokens
from gnce.sparql.query import Query, QueryLike

_HIDDEN = "?_:"  # How the parser names blank nodes, and the nodes within a path.
_LANDMARK = re.compile(
    rf"{tokens.COMMENT}|{tokens.IRI}|{tokens.STRING}|([{{}}]|\\[uU]|(?<![\w?$:-])(?i:EXISTS|CONSTRUCT)(?![\w:.-]))|\\."
)


def rewrite(source: QueryLike, query: Query, order: Sequence[int], is_forced: bool = False) -> str:
    """`is_forced` chains the patterns with LATERAL, whose order Oxigraph keeps."""
    if not isinstance(source, str):
        query = query.with_plain_variables()
        source = "SELECT * WHERE {}"
    clause = _where_clause(source)
    if clause is None:
        return source
    start, end, is_template = clause
    visible = [atom for atom in dict.fromkeys(query.atoms) if atom[0] == "?" and not atom.startswith(_HIDDEN)]
    hidden = [atom for atom in dict.fromkeys(query.atoms) if atom.startswith(_HIDDEN)]
    # A blank node cannot span two groups, so it becomes a variable, which a subquery keeps out of SELECT *.
    is_forced = is_forced and not is_template and bool(visible or not hidden)
    names = dict(zip(hidden, _unused("?b" if is_forced else "_:b", source), strict=False))
    atoms = [names.get(atom, atom).replace("\t", "\\t") for atom in query.atoms]
    patterns = [" ".join(atoms[3 * position : 3 * position + 3]) for position in order]
    body = (
        " ".join([*patterns[:1], *(f"LATERAL {{ {p} }}" for p in patterns[1:])]) if is_forced else " . ".join(patterns)
    )
    if is_forced and hidden:
        body = f"SELECT {' '.join(visible)} {{ {body} }}"
    return f"{source[:start]}{{ {body} }}{source[end:]}"


def _unused(stem: str, text: str) -> Iterator[str]:
    return (name for number in itertools.count() if (name := f"{stem}{number}")[1:] not in text)


def _where_clause(text: str) -> tuple[int, int, bool] | None:
    """Where its braces start and end, and whether it is CONSTRUCT's template too. None if escapes may hide them."""
    groups, depth, start, previous, constructs = [], 0, 0, "", False
    for match in _LANDMARK.finditer(text):
        mark = (match[1] or "").upper()
        if mark == "\\U":
            return None
        if mark == "{" and depth == 0:
            start = -1 if previous == "EXISTS" else match.start()
        depth += (mark == "{") - (mark == "}")
        if mark == "}" and depth == 0 and start >= 0:
            groups.append((start, match.end()))
        previous, constructs = mark or previous, constructs or mark == "CONSTRUCT"
    return (*groups[-1], constructs and len(groups) == 1) if groups else None
