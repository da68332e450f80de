"""The fast paths of the tests on strings: CONTAINS, STRSTARTS, STRENDS, langMatches and REGEX.

Each function named `..._fast_paths` returns the predicates to try in turn, or none if the call has no fast path.
"""

import re

import numpy as np

from gnce.execute.filters.computed_terms import text_sizes
from gnce.execute.filters.operands import TextOperand, text_operand
from gnce.execute.filters.predicates import TRUE, UNDECIDED, Predicate, Scope
from gnce.execute.filters.rows import without_repeats
from gnce.execute.filters.terms import CALL_WORK
from gnce.execute.filters.text_matching import (
    CONTAINS,
    ENDS,
    IS_EQUAL,
    LANG,
    LANGUAGE_RANGE,
    STARTS,
    gather_lines,
    match_texts,
)
from gnce.numeric import Array, sorted_distinct
from gnce.rdf.values.comparing import GREATER
from gnce.sparql.algebra import Call
from gnce.sparql.expressions.closures import constant_string
from gnce.sparql.expressions.context import Context
from gnce.sparql.expressions.regexes import SEARCH_WORK, Program, Regex, compile_regex

_LONGEST_NEEDLE = 256
"""A higher limit keeps more tests on the fast path, whose search takes the product of both lengths at worst."""
_MATCH_WORK, _BYTE_WORK = 10, 0.1
"""The work of testing one term, and of each byte that is searched for a needle or copied."""
_MOST_ALTERNATIVES = 4
"""A pattern a|b|... of up to so many words avoids RE2. More avoid it oftener, but each is a pass over the table."""
_TESTS = {"CONTAINS": CONTAINS, "STRSTARTS": STARTS, "STRENDS": ENDS}
_PLAIN_PATTERN = re.compile(r"(\^?)([^\\.*+?()\[\]{}|^$]*)(\$?)")
_ANCHORED_TESTS = {("", ""): CONTAINS, ("^", ""): STARTS, ("", "$"): ENDS, ("^", "$"): IS_EQUAL}


def needle_fast_paths(operand: TextOperand | None, test: int, needle: str | None, scope: Scope) -> list[Predicate]:
    """Return the fast path for one of `match_texts`' tests against a constant, if the kernel can take that."""
    if operand is None or needle is None or "\\" in needle or len(needle) > _LONGEST_NEEDLE:
        return []
    column, selector, fold_case = operand
    if fold_case and not needle.isascii():
        return []
    terms = scope.terms
    wanted = needle.encode(errors="surrogatepass")

    def run(table: Array) -> Array:
        terms.meter.spend(CALL_WORK + _MATCH_WORK * len(table))
        truths, size = match_texts(terms.arrays, table, column, selector, test, wanted, fold_case)
        if size:
            terms.meter.spend(size * _BYTE_WORK)
        return truths

    return [Predicate(run, _MATCH_WORK + (40 * _BYTE_WORK if test == CONTAINS else 0))]


def substring_fast_paths(call: Call, scope: Scope) -> list[Predicate]:
    text, needle = call.arguments
    return needle_fast_paths(text_operand(text, scope), _TESTS[call.name], constant_string(needle), scope)


def language_fast_paths(call: Call, scope: Scope) -> list[Predicate]:
    operand, wanted = text_operand(call.arguments[0], scope), constant_string(call.arguments[1])
    if operand is None or operand.selector != LANG or wanted is None or not wanted.isascii():
        return []
    if wanted == "*":
        return needle_fast_paths(operand, GREATER, "", scope)
    return needle_fast_paths(operand, LANGUAGE_RANGE, wanted.lower(), scope)


def regex_fast_paths(call: Call, scope: Scope) -> list[Predicate]:
    operand, pattern = text_operand(call.arguments[0], scope), constant_string(call.arguments[1])
    flags = constant_string(call.arguments[2]) if len(call.arguments) == 3 else ""
    if operand is None or pattern is None or flags is None:
        return []
    if plain := _plain_pattern_fast_paths(operand, pattern, flags, scope):
        return plain
    if operand.fold_case or (regex := compile_regex(pattern, flags, scope.terms.context)) is None:
        return []
    return [Predicate(lambda table: _scan(regex, operand, table, scope), 40 * (1 + regex.program.work_per_byte))]


def _plain_pattern_fast_paths(operand: TextOperand, pattern: str, flags: str, scope: Scope) -> list[Predicate]:
    """Return the fast path for a pattern of a few plain words, each perhaps anchored.

    Most patterns are like that. They need no RE2, which is slow to compile and to call.
    """
    alternatives = pattern.split("|")
    if flags not in ("", "i") or len(alternatives) > _MOST_ALTERNATIVES:
        return []
    if flags:
        if not pattern.isascii():
            return []
        operand, alternatives = operand._replace(fold_case=1), pattern.lower().split("|")
    fast_paths: list[Predicate] = []
    for alternative in alternatives:
        if match := _PLAIN_PATTERN.fullmatch(alternative):
            fast_paths += needle_fast_paths(operand, _ANCHORED_TESTS[match[1], match[3]], match[2], scope)
    if len(fast_paths) < len(alternatives):
        return []
    if len(fast_paths) == 1:
        return fast_paths
    row_cost = sum(path.row_cost for path in fast_paths)
    return [Predicate(lambda table: np.maximum.reduce([path.run(table) for path in fast_paths]), row_cost)]


def _scan(regex: Regex, operand: TextOperand, table: Array, scope: Scope) -> Array:
    """Return the truth values of REGEX on a table, from one search through the lines of its terms.

    RE2's \\b is right only in ASCII. So where the pattern has one, the other lines are searched again without it, and
    those that then match are left UNDECIDED.
    """
    ids, places = without_repeats(table.take([operand.column], 1), 0, scope.terms.meter)
    truths, buffer, ends = _scan_terms(regex.by_line, TRUE, ids, operand.selector, scope)
    if regex.has_boundaries and len(rows := sorted_distinct(ends.searchsorted((buffer > 127).nonzero()[0], "right"))):
        truths[rows] = _scan_terms(regex.by_line_without_boundaries, UNDECIDED, ids[rows], operand.selector, scope)[0]
    return truths if places is None else truths.take(places)


def _scan_terms(program: Program, on_hit: int, ids: Array, selector: int, scope: Scope) -> tuple[Array, Array, Array]:
    """Return what `gather_lines` does, with `on_hit` as the truth value of each term whose line matches.

    One search skips all the lines before the next match, so RE2 is called about once for each line that matches.
    """
    terms = scope.terms
    size = int(text_sizes(terms.arrays, ids, 0).sum())
    terms.meter.spend(4 * CALL_WORK + _MATCH_WORK * len(ids) + 2 * _BYTE_WORK * size)
    terms.meter.require_room(2 * size)
    buffer, ends, truths = gather_lines(terms.arrays, ids, selector, size)
    if hits := _search_lines(program, buffer.tobytes(), scope.terms.context):
        truths[ends.searchsorted(hits, "right")] = on_hit
    return truths, buffer, ends


def _search_lines(program: Program, lines: bytes, context: Context) -> list[int]:
    """Return a position in each line that matches. The search goes in pieces, so that a slow one can be stopped."""
    search, find, position = program.search, lines.find, 0
    hits: list[int] = []
    while position < len(lines):
        last = find(b"\n", min(position + program.piece_size, len(lines) - 1))
        program.charge(last - position, context)
        earlier = len(hits)
        while position <= last and (hit := search(lines, position, last)[0][0]) >= 0:
            hits.append(hit)
            position = find(b"\n", hit) + 1
        context.meter.spend(SEARCH_WORK * (len(hits) - earlier))
        position = last + 1
    return hits
