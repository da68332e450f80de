"""The tokenizer, the parser's position among the tokens, its syntax errors and its limits.

The limits keep parsing linear in the length of the text, and every walk of the tree within Python's stack. Raising one
admits larger queries, at the cost of more time, memory or stack for a hostile one.
"""

import itertools
import re
from typing import NoReturn

from gnce.errors import QueryError
from gnce.rdf import terms
from gnce.sparql.algebra import Select, Triple, Values
from gnce.sparql.tokens import COMMENT, IRI, LANGUAGE, NAME_CHARACTER, NAME_LETTER, NAME_START, NUMBER, STRING, VARIABLE

# Higher limits refuse fewer queries, but let one take more time, memory or stack to read.
_MAX_CHARACTERS = 1_000_000
"""The most characters in a query."""
_MAX_TOKENS = 100_000
"""The most tokens outside the data of VALUES, which only _MAX_CHARACTERS limits."""
_MAX_NESTING = 100
"""The deepest nesting of brackets. Each takes at most five frames of the stack, or nine if it holds a subquery."""
MAX_SUBQUERY_NESTING = 50
"""Deeper subqueries would exceed _MAX_NESTING or MAX_DEPTH anyway, but might overflow the stack first."""
MAX_DEPTH = 150
"""The greatest depth of the tree, in nodes."""
MAX_OPERATORS = 100
"""The most operators in one chain of + - * /, each of which makes the tree a level deeper."""
_MAX_REPEATED_CHARACTERS = 200_000
"""The most text that INCLUDE, and paths with several objects, may add to the query by repeating it."""
MAX_EXPANDED_CHARACTERS = 100_000_000
"""The limit on the length of a prefix's IRI, or of the base, times the number of tokens."""
MAX_DIGITS = 100
"""The most digits in a LIMIT or an OFFSET."""


END, _NO_TOKEN = "\0", "\1"
_PADDING = (_NO_TOKEN,) * 3
"""It follows the tokens, so that the parser can always look three tokens ahead."""

_NAME_REST = rf"{NAME_CHARACTER}*+(?:\.++{NAME_CHARACTER}++)*+"
_LOCAL_EXTRA = r":|%[0-9A-Fa-f]{2}|\\[_~.!$&'()*+,;=/?#@%-]"
_LOCAL = rf"(?:{NAME_START}|{_LOCAL_EXTRA}){NAME_CHARACTER}*+(?:\.*+(?:{NAME_CHARACTER}++|{_LOCAL_EXTRA}))*+"
_KINDS = (
    r"[{}();,*/=\[\]]",
    VARIABLE,
    IRI,
    r"\.(?![0-9])",
    r"[A-Za-z]++(?=[ \n({])",  # Most keywords, found without a search for a colon.
    rf"(?:{NAME_LETTER}{_NAME_REST})?+:(?:{_LOCAL})?+",
    # In a.a.a.a, each letter would start that search anew, so a long run is no token.
    rf"(?!(?:{NAME_CHARACTER}|\.){{64}})[A-Za-z][A-Za-z0-9_]*+",
    STRING,
    NUMBER,
    r"&&|\|\|?|\^\^?|[!<>]=?|[-+?]",
    LANGUAGE,
    rf"(?:_:|%){NAME_START}{_NAME_REST}",  # A blank node, or the name of one of Blazegraph's subqueries.
    r"\0\Z",
)
# Text that is no token consumes all the rest, and `findall` returns an empty string for it.
_TOKEN = re.compile(rf"[ \t\r\n]*+(?:{COMMENT}+[ \t\r\n]*+)*+(?:({'|'.join(_KINDS)})|(?s:.+))")
_ESCAPES = r"(?:\\u[0-9A-Fa-f]{4}|\\U[0-9A-Fa-f]{8})+"
_OUTSIDE = rf"""(?s){COMMENT}|{IRI}|{STRING}|(?P<escapes>{_ESCAPES})|\\.|["'].*"""


def _check_tokens(tokens: list[str]) -> None:
    counted, is_in_values = 0, False
    for token in tokens:
        if is_in_values:
            is_in_values = token != "}"
            continue
        is_in_values = token.upper() == "VALUES"
        counted += 1
        if counted > _MAX_TOKENS:
            raise QueryError(f"The query has more than the limit of {_MAX_TOKENS:,} tokens outside VALUES. Split it.")


def check_depth(select: Select) -> None:
    """Refuse a tree that is deeper than MAX_DEPTH."""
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


def _resolved(match: re.Match[str]) -> str:
    return terms.unescape(match[0]) if match.lastgroup else match[0]


def invalid(rule: str) -> NoReturn:
    """Refuse a query that fits the grammar but breaks one of SPARQL's other rules."""
    raise QueryError(f"The query is not valid SPARQL: {rule}.")


class Cursor:
    """A query's tokens, and the index `at` of the next one.

    Tokens are plain strings, told apart by their first character. Their positions in the text are found only for an
    error.
    """

    def __init__(self, text: str) -> None:
        if len(text) > _MAX_CHARACTERS:
            raise QueryError(f"The query has {len(text):,} characters, but the limit is {_MAX_CHARACTERS:,}. Split it.")
        text = text.removeprefix("\ufeff")
        tokens: list[str] = _TOKEN.findall(f"{text}\n{END}")
        if not tokens[-1] and re.search(_ESCAPES, text):
            # An escape outside an IRI or a string may stand for any part of the syntax.
            text = re.sub(_OUTSIDE, _resolved, text)
            tokens = _TOKEN.findall(f"{text}\n{END}")
        if len(tokens) > _MAX_TOKENS:
            _check_tokens(tokens[:-1])
        tokens[-1] = tokens[-1] or _NO_TOKEN
        tokens += _PADDING
        self.text, self.tokens = text, tokens
        self.at = self.nesting = self._repeated = 0

    @property
    def last(self) -> int:
        """The index of the last token: END, or the text that is no token."""
        return len(self.tokens) - len(_PADDING) - 1

    def take(self, token: str) -> bool:
        """Consume the next token if it is this punctuation, or this keyword in any case. Return whether it was."""
        if self.tokens[self.at].upper() != token:
            return False
        self.at += 1
        return True

    def expect(self, token: str) -> None:
        if self.tokens[self.at].upper() != token:
            self.fail(token if token.isalpha() else f"'{token}'")
        self.at += 1

    def enter(self, bracket: str) -> None:
        """Consume an opening bracket, and count it against the limit on nesting."""
        if self.tokens[self.at] != bracket:
            self.fail(f"'{bracket}'")
        self.at += 1
        self.nesting += 1
        if self.nesting > _MAX_NESTING:
            raise QueryError(f"The query is nested deeper than the limit of {_MAX_NESTING}. Flatten its brackets.")

    def leave(self, bracket: str) -> None:
        if self.tokens[self.at] != bracket:
            self.fail(f"'{bracket}'")
        self.at += 1
        self.nesting -= 1

    def count_repeat(self, start: int, end: int) -> None:
        """Count tokens[start:end], which go into the tree once more, against the limit on repeated text."""
        self._repeated += sum(map(len, self.tokens[start:end]))
        if self._repeated > _MAX_REPEATED_CHARACTERS:
            raise QueryError(
                "Written out, the query's INCLUDEs and paths with several objects add more than the limit of "
                f"{_MAX_REPEATED_CHARACTERS:,} characters. Repeat them less often."
            )

    def fail(self, expected: str) -> NoReturn:
        """Raise a syntax error at the next token, with its line and column."""
        text = self.text
        match = next(itertools.islice(_TOKEN.finditer(f"{text}\n{END}"), self.at, None))
        gap = re.match(rf"(?:[ \t\r\n]++|{COMMENT}+)*+", match[0])
        position = min(match.start() + (gap.end() if gap else 0), len(text))
        line, column = text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)
        place = f"at {text[position : position + 40]!r}" if position < len(text) else "at its end"
        raise QueryError(
            f"SPARQL syntax error in line {line}, column {column}, {place}: expected {expected}. "
            "A query looks like: SELECT * WHERE { ?s <http://example.org/p> ?o }"
        )
