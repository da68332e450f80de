"""G-CARE's text format, for graphs and for queries. Vertices, edge labels and vertex labels are numbers.

Benchmarks of subgraph matching have a similar format, whose first line is 't VERTICES EDGES'. A vertex there has one
label and then its degree. An edge has no direction, and perhaps no label.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

from gnce.errors import QueryError
from gnce.rdf.terms import RDF_TYPE

_ANY = -1
OPENING = r"\s*(?:t[ \t]+(?:#[^\n]*|\d+[ \t]+\d+)\s+)?v[ \t]+\d"
"""A pattern for the start of a file in either format."""
_UNDIRECTED = re.compile(r"\s*t[ \t]+\d+[ \t]+\d+\s*")


def _parse_record(line: str) -> tuple[str, list[int]]:
    """Parse a line into its kind and its numbers. A title, a comment and a blank line all have the kind "t"."""
    kind, *fields = line.split() or ["t"]
    if kind == "t" or kind.startswith("#"):
        return "t", []
    is_numeric = all(field.isascii() and field.removeprefix("-").isdigit() and len(field) < 20 for field in fields)
    if not is_numeric or not fields or kind not in ("v", "e") or (kind == "e" and len(fields) != 3):
        raise QueryError(f"{line[:80]!r} is not G-CARE's: it must be 'v ID LABEL...' or 'e FROM TO LABEL'.")
    return kind, list(map(int, fields))


def _normalized_lines(lines: Iterable[str], is_query: bool) -> Iterator[str]:
    """Yield the lines of one graph or query in G-CARE's format, converting those of subgraph matching.

    A graph gets each undirected edge in both directions, so a query needs it in only one.
    """
    titles, is_undirected = 0, False
    for line in lines:
        if line.startswith(("t ", "t\t")):
            titles, is_undirected = titles + 1, bool(_UNDIRECTED.fullmatch(line))
        if titles > 1:  # Each numbers its vertices from 0, so joining them would merge vertices.
            raise QueryError(f"{line.strip()[:80]!r} starts a second G-CARE graph or query. Put each in its own file.")
        match line.split() if is_undirected else None:
            case ["v", vertex, label, *degree] if len(degree) < 2:
                yield f"v {vertex} {label}"
            case ["e", first, second, *label] if len(label) < 2:
                ends = [f"{first} {second}", f"{second} {first}"][: 1 if is_query else 2]
                yield from (f"e {pair} {''.join(label) or 0}" for pair in ends)
            case _:
                yield line


def graph_lines(lines: Iterable[str]) -> Iterator[str]:
    """Convert a graph to N-Triples. A bad line is passed on unchanged, for the parser of N-Triples to reject.

    >>> list(graph_lines(["e 0 1 7"]))
    ['<gcare:v0> <gcare:e7> <gcare:v1> .\\n']
    """
    for line in _normalized_lines(lines, is_query=False):
        try:
            kind, numbers = _parse_record(line)
        except QueryError:
            yield line.rstrip("\n") + "\n"
            continue
        if kind == "e":
            yield "<gcare:v{0}> <gcare:e{2}> <gcare:v{1}> .\n".format(*numbers)
        elif kind == "v":
            labels = [label for label in numbers[1:] or [0] if label != _ANY]
            yield from (f"<gcare:v{numbers[0]}> {RDF_TYPE} <gcare:c{label}> .\n" for label in labels)


def query_patterns(text: str) -> list[tuple[str, str, str]]:
    """Parse a query into triple patterns.

    A vertex is 'v ID LABEL... BOUND', where BOUND is a vertex of the graph or -1. The paper's exporter writes all of a
    vertex's labels, so BOUND is the last field and not the third.
    """
    vertices: dict[int, str] = {}
    patterns, records = [], [_parse_record(line) for line in _normalized_lines(text.splitlines(), is_query=True)]
    for kind, numbers in records:
        if kind == "v":
            number, *labels, bound = numbers if len(numbers) > 2 else [*numbers, _ANY]
            vertices[number] = f"?v{number}" if bound == _ANY else f"<gcare:v{bound}>"
            patterns += [(vertices[number], RDF_TYPE, f"<gcare:c{label}>") for label in labels if label != _ANY]
    for kind, numbers in records:
        if kind == "e":
            source, target, label = numbers
            if source not in vertices or target not in vertices or label < 0:
                raise QueryError(f"The edge 'e {source} {target} {label}' needs a label and a 'v' line for each end.")
            patterns.append((vertices[source], f"<gcare:e{label}>", vertices[target]))
    if not patterns:
        raise QueryError("The G-CARE query has no edge and no label. Add a line such as: e 0 1 7")
    return patterns


def query_text(patterns: Sequence[tuple[int, int, int]]) -> str:
    """Write a query from (subject, edge label, object) patterns, in which variables are negative numbers."""
    ends = dict.fromkeys(end for subject, _, target in patterns for end in (subject, target))
    numbers = {end: number for number, end in enumerate(ends)}
    lines = ["t # s 1", *(f"v {number} {_ANY} {max(end, _ANY)}" for end, number in numbers.items())]
    return "\n".join([*lines, *(f"e {numbers[s]} {numbers[o]} {label}" for s, label, o in patterns), ""])
