"""All of SPARQL 1.1's syntax, through rdflib's grammar.

rdflib rewrites what it reads: it expands tabs in strings, resolves escapes twice and respells numbers.
So IRIs, strings and numbers are swapped for numbered stand-ins first, and put back from the parse tree.
"""

import bisect
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyparsing import ParseBaseException, ParseResults
from rdflib.plugins.sparql.parser import parseQuery

from gnce.errors import QueryError
from gnce.rdf import terms
from gnce.sparql import tokens

MAX_TOKENS, MAX_NESTING = 20_000, 100

_NAME_CHARACTER = r"(?:[\w\u00b7-\U000effff:%-]|\\.)"
# An open string takes the rest of the text, and a name its dots, or each quote or letter would start a scan anew.
_TOKEN = re.compile(
    rf"(?P<comment>{tokens.COMMENT})|(?P<iri>{tokens.IRI})|(?P<string>{tokens.STRING})"
    rf"|(?P<number>{tokens.NUMBER})|(?P<variable>[?$][\w\u00b7-\U000effff]+)|{tokens.LANGUAGE}"
    rf"|(?:[^\W\d][\w\u00b7-\U000effff.-]*+)?:(?:(?!-){_NAME_CHARACTER}++(?:\.+{_NAME_CHARACTER}++)*+)?"
    r"""|[^\W\d]\w*(?:[.-]\w*){100,}+|[^\W\d]\w*|["'].*""",
    re.DOTALL,
)
_ESCAPES = re.compile(r"(?:\\u[0-9A-Fa-f]{4}|\\U[0-9A-Fa-f]{8})+")
_OUTSIDE = re.compile(
    rf"""{tokens.COMMENT}|{tokens.IRI}|{tokens.STRING}|(?P<escapes>{_ESCAPES.pattern})|\\.|["'].*""", re.DOTALL
)
_MARKS = re.compile(r"\\.|[\w:?$<>\"]+|\S")
_FRAMES_A_TOKEN, _FRAMES_A_LEVEL = 5, 100  # The grammar also recurses for each pattern of a block.
_GRAMMAR_LOCK = threading.RLock()  # pyparsing finds the arity of its actions on first use, unguarded.


@contextmanager
def parse_tree(text: str) -> Iterator[tuple[Any, Any, list[str]]]:
    """The prologue, the query, and the text that each stand-in replaced. Within the block, the tree may be walked."""
    masked = _MaskedText(text)
    needed = _frames_needed(masked.text)
    with _GRAMMAR_LOCK:
        frames = sys.getrecursionlimit()
        sys.setrecursionlimit(frames + needed)
        try:
            try:
                prologue, query = parseQuery(masked.text)
            except ParseBaseException as error:
                raise _syntax_error(text, masked.original_position(error.loc)) from None
            except Exception as error:  # The grammar's actions raise plain ones.
                raise QueryError(f"SPARQL syntax error: {str(error)[:200]}.") from None
            yield prologue, query, masked.originals
        finally:
            sys.setrecursionlimit(frames)


def descendants(node: Any, stop_at: tuple[str, ...] = ()) -> Iterator[Any]:
    """A node and all below it, in order. Those of the kinds `stop_at` are given but not entered."""
    pending = [node]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, dict) and getattr(node, "name", "") not in stop_at:
            pending += reversed(list(dict.values(node)))
        elif isinstance(node, list | ParseResults):
            pending += reversed(list(node))


def kind_of(node: Any) -> str:
    return str(getattr(node, "name", "")) if isinstance(node, dict) else ""


def _frames_needed(masked: str) -> int:
    """Refuses what is past the limits, before the grammar, which is slow."""
    depth = deepest = number = 0
    for number, mark in enumerate(_MARKS.finditer(masked)):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        deepest = max(deepest, depth)
        if depth > MAX_NESTING:
            raise QueryError(f"The query is nested deeper than the limit of {MAX_NESTING}. Flatten its brackets.")
        if number == MAX_TOKENS:
            raise QueryError(f"The query has more than the limit of {MAX_TOKENS:,} tokens. Split it.")
    return _FRAMES_A_TOKEN * number + _FRAMES_A_LEVEL * deepest


def _syntax_error(text: str, position: int) -> QueryError:
    line, column = text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)
    place = f"at or after {text[position : position + 40]!r}" if text[position:].strip() else "at its end"
    return QueryError(
        f"SPARQL syntax error in line {line}, column {column}, {place}. "
        "A query looks like: SELECT * WHERE { ?s <http://example.org/p> ?o }"
    )


def _resolved(match: re.Match[str]) -> str:
    return terms.unescape(match[0]) if match.lastgroup else match[0]


class _MaskedText:
    def __init__(self, text: str) -> None:
        self.originals = [""]  # No stand-in is 0, which would lose its sign.
        self._ends, self._shifts = [0], [0]
        self.text = _TOKEN.sub(self._stand_in, text).replace("\t", " ")
        if _ESCAPES.search(self.text):  # One outside an IRI or a string may stand for any part of the syntax.
            self.originals, self._ends, self._shifts = [""], [0], [0]
            self.text = _TOKEN.sub(self._stand_in, _OUTSIDE.sub(_resolved, text)).replace("\t", " ")
            if _ESCAPES.search(self.text):
                raise QueryError("SPARQL syntax error: an escape such as \\u0041 stands for another. Write it once.")

    def _stand_in(self, match: re.Match[str]) -> str:
        token, key = match[0], len(self.originals)
        if match.lastgroup is None or (match.lastgroup == "variable" and match.string[match.start() - 1].isspace()):
            return token
        if match.lastgroup == "number":
            sign = token[0] if token[0] in "+-" else " "
            stand_in = f"{sign}{key} " if token.lstrip("+-").isdigit() else f"{sign}{key}e0 "
        elif match.lastgroup == "variable":
            stand_in = f" {token}"  # Right after a predicate, rdflib would take its ? for a path's.
        else:
            stand_in = {"comment": " ", "iri": f"<{key}>", "string": f'"{key}"'}[match.lastgroup]
        self.originals.append(token)
        self._shifts.append(self._shifts[-1] + len(token) - len(stand_in))
        self._ends.append(match.end() - self._shifts[-1])
        return stand_in

    def original_position(self, position: int) -> int:
        return position + self._shifts[bisect.bisect_right(self._ends, position) - 1]
