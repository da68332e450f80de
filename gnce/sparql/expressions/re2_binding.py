"""The only module that uses the private names of the package google-re2.

Its public wrapper takes several times as long as a short search does, so gnce calls the extension `re2._re2` directly.
tests/sparql/test_re2_binding.py lists the names that are used, and says which of them a new version has moved.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

Search = Callable[[bytes, int, int], list[tuple[int, int]]]
"""Takes (UTF-8 text, start, end), and returns the byte spans of the first match and of its groups.

The span of the match is (-1, -1) if there is none, and so is that of a group that took no part in it.
"""


class CompiledPattern(NamedTuple):
    search: Search
    groups: int
    """The number of capturing groups."""
    size: int
    """The number of instructions. At worst, a search runs each of them for each byte."""


def compile_re2(expression: str, by_line: bool = False, is_anchored: bool = False) -> CompiledPattern | None:
    """Compile an expression in RE2's syntax, or return None if RE2 rejects it.

    With `by_line`, no match spans a line break and no group captures. With `is_anchored`, a match must begin at the
    search's start.
    """
    from re2 import _re2

    options = _re2.RE2.Options()
    options.log_errors = False
    options.never_nl = options.never_capture = by_line
    compiled = _re2.RE2(expression.encode(), options)
    if not compiled.ok():
        return None
    anchor = _re2.RE2.Anchor.ANCHOR_START if is_anchored else _re2.RE2.Anchor.UNANCHORED
    search = functools.partial(compiled.Match, anchor)
    return CompiledPattern(search, compiled.NumberOfCapturingGroups(), compiled.ProgramSize())
