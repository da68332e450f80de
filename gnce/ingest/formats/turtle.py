"""Splits Turtle into statements, so that a bad statement costs no others."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pyoxigraph as oxigraph

from gnce.ingest.lines import MAX_LINE_BYTES

_TOKEN = re.compile(r"""(?P<long>\"\"\"|''')|"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|<[^<>\s]*>|\\.|(?P<comment>#.*)""")
_LONG_ENDS = {quotes: re.compile(rf"(?:[^\\]|\\.)*?{quotes}(?!{quotes[0]})", re.DOTALL) for quotes in ('"""', "'''")}
_DIRECTIVE = re.compile(
    r"(?:@prefix\s+[^\s:]*:|@base)\s*<[^<>]*>\s*\.|(?<![^\s.])(?i:PREFIX\s+[^\s:]*:|BASE)\s*<[^<>]*>"
)
_ONLY_DIRECTIVES = re.compile(rf"(?:\s*(?:{_DIRECTIVE.pattern}))+\s*(?:#.*)?\s*")
_SIGN_OF_TURTLE = re.compile(
    r"""\s*(?i:@?prefix|@?base)\s|.*(?:[;,\[(]\s*$|\"\"\"|''')|\s*[;,\]]|(?:\s*<[^<>]*>){1,2}\s*$"""
)
_STATEMENTS_PER_BATCH = 500
"""More share the cost of parsing the prefixes, but one error has the whole batch parsed again one by one."""


def may_be_turtle(line: str) -> bool:
    """Whether a line that is not N-Triples is more likely Turtle than a mistake.

    >>> may_be_turtle("<urn:a> a <urn:b> ."), may_be_turtle("<urn:a> <urn:p> 1 ;"), may_be_turtle("<urn:a> <urn:p> .")
    (True, True, False)
    """
    return bool(_SIGN_OF_TURTLE.match(line)) or ("<<" not in line and not isinstance(_parsed(line, None), str))


class BadStatement(NamedTuple):
    reason: str
    text: str


class _Statement(NamedTuple):
    line: int
    text: str
    """Whole lines, and so perhaps several statements. Within a named graph, it is wrapped in a copy of the braces."""


def _code(line: str, open_quotes: str) -> tuple[str, str]:
    """Return the line with no comment and a letter for each string and IRI, and the long quotes that it leaves open."""
    code, position = "", 0
    while True:
        if open_quotes:
            if not (end := _LONG_ENDS[open_quotes].match(line, position)):
                return code, open_quotes
            position = end.end()
        if not (token := _TOKEN.search(line, position)):
            return (code + line[position:]).strip(), ""
        code += line[position : token.start()] + ("" if token["comment"] else "x")
        position, open_quotes = token.end(), token["long"] or ""


def _statements(lines: Iterable[str]) -> Iterator[_Statement]:
    held, size, depth, open_quotes, graph, first = list[str](), 0, 0, "", "", 1
    for number, line in enumerate(lines, 1):
        code, open_quotes = _code(line, open_quotes)
        if not (held or code or open_quotes):
            continue
        first, size = first if held else number, size + len(line)
        held.append(line)
        depth += code.count("{") - code.count("}")
        is_end = not open_quotes and (code.endswith((".", "{", "}")) or _ONLY_DIRECTIVES.fullmatch(line))
        if not is_end and size < MAX_LINE_BYTES:
            continue
        text = "".join(held)
        if code.endswith("{") and depth == 1 and not graph:
            graph = text
        else:
            yield _Statement(first, graph + text + "\n}" * (depth > 0))
            opens_here = depth > 0 and not graph
            graph = text[: text.find("{") + 1] if opens_here else graph if depth > 0 else ""
        held, size, depth, open_quotes = [], 0, min(max(depth, 0), 1), ""
    if held:
        yield _Statement(first, graph + "".join(held))


def _parsed(text: str, base: str | None) -> list[oxigraph.Quad] | str:
    """Return the quads in the text, or the reason why it does not parse."""
    try:
        return list(oxigraph.parse(text, oxigraph.RdfFormat.TRIG, base_iri=base, lenient=True))
    except (SyntaxError, MemoryError) as error:
        return re.sub(r"^Parser error (at|between) [^:]*: ", "", getattr(error, "msg", "A token is too long"))


def read_past_errors(lines: Iterable[str], base: str | None) -> Iterator[oxigraph.Quad | BadStatement]:
    """Parse Turtle or TriG, and yield a BadStatement in place of all the triples of each that does not parse.

    oxigraph's own recovery is not used, since it would keep a name that is cut off at the fault.
    """
    directives, batch = dict[str, None](), list[_Statement]()

    def flushed() -> Iterator[oxigraph.Quad | BadStatement]:
        prologue = "".join(directives)
        whole = _parsed(prologue + "\n".join(statement.text for statement in batch), base)
        for line, text in batch if isinstance(whole, str) else ():
            parsed = _parsed(prologue + text, base)
            yield from (
                [BadStatement(f"The statement in line {line}: {parsed}", text)] if isinstance(parsed, str) else parsed
            )
        yield from () if isinstance(whole, str) else whole
        batch.clear()

    for statement in _statements(lines):
        batch.append(statement)
        declares = _DIRECTIVE.match(statement.text.lstrip())
        if declares or len(batch) == _STATEMENTS_PER_BATCH:
            yield from flushed()
        for directive in _DIRECTIVE.findall(statement.text) if declares else ():
            if not isinstance(_parsed("".join(directives) + directive, base), str):
                directives.pop(directive + "\n", None)
                directives[directive + "\n"] = None
    yield from flushed()
