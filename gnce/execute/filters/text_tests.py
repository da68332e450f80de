"""The quick lane's stages for tests on strings. Each function gives none where the test is not of its shape."""

import re

import numpy as np

from gnce.execute.filters.operands import Text, text_operand
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.scalar import Scope
from gnce.execute.filters.texts import (
    CONTAINS,
    ENDS,
    IS_WHOLE,
    LANG,
    LANGUAGE_RANGE,
    STARTS,
    gather_lines,
    judge_texts,
)
from gnce.execute.filters.truth_values import TRUE, UNSURE, Stage
from gnce.numeric import Array
from gnce.rdf.values.comparing import GREATER
from gnce.sparql.algebra import Call
from gnce.sparql.expressions.closures import constant_string
from gnce.sparql.expressions.context import STEPS_BETWEEN_CHECKS, Context
from gnce.sparql.expressions.regexes import CALL_WORK, Program, Regex, compile_regex

_LONGEST_NEEDLE = 256  # The kernel's search takes the product of the two lengths at worst.
_BYTES_PER_UNIT = 64
_MOST_ALTERNATIVES = 4
_TESTS = {"CONTAINS": CONTAINS, "STRSTARTS": STARTS, "STRENDS": ENDS}
_PLAIN_PATTERN = re.compile(r"(\^?)([^\\.*+?()\[\]{}|^$]*)(\$?)")
_ANCHORED_TESTS = {("", ""): CONTAINS, ("^", ""): STARTS, ("", "$"): ENDS, ("^", "$"): IS_WHOLE}


def needle_stages(operand: Text | None, test: int, needle: str | None, scope: Scope) -> list[Stage]:
    if operand is None or needle is None or "\\" in needle or len(needle) > _LONGEST_NEEDLE:
        return []
    column, source, folds = operand
    if folds and not needle.isascii():
        return []
    text, offsets, _ = scope.terms.dictionary
    wanted = needle.encode(errors="surrogatepass")

    def run(table: Array) -> Array:
        verdicts, size = judge_texts(text, offsets, table, column, source, test, wanted, folds)
        scope.work += size / _BYTES_PER_UNIT
        return verdicts

    return [Stage(run, 1.0)]


def substring_stages(call: Call, scope: Scope) -> list[Stage]:
    text, needle = call.arguments
    return needle_stages(text_operand(text, scope), _TESTS[call.name], constant_string(needle), scope)


def language_stages(call: Call, scope: Scope) -> list[Stage]:
    operand, wanted = text_operand(call.arguments[0], scope), constant_string(call.arguments[1])
    if operand is None or operand.source != LANG or wanted is None or not wanted.isascii():
        return []
    if wanted == "*":
        return needle_stages(operand, GREATER, "", scope)
    return needle_stages(operand, LANGUAGE_RANGE, wanted.lower(), scope)


def regex_stages(call: Call, scope: Scope) -> list[Stage]:
    operand, pattern = text_operand(call.arguments[0], scope), constant_string(call.arguments[1])
    flags = constant_string(call.arguments[2]) if len(call.arguments) == 3 else ""
    if operand is None or pattern is None or flags is None:
        return []
    if plain := _plain_pattern_stages(operand, pattern, flags, scope):
        return plain
    if operand.folds or (regex := compile_regex(pattern, flags, scope.terms.context)) is None:
        return []
    return [Stage(lambda table: _scan(regex, operand, table, scope), 3.0)]


def _plain_pattern_stages(operand: Text, pattern: str, flags: str, scope: Scope) -> list[Stage]:
    """Most patterns are a word or a few, perhaps anchored. They need no RE2, which is slow to compile and to call."""
    alternatives = pattern.split("|")
    if flags not in ("", "i") or len(alternatives) > _MOST_ALTERNATIVES:
        return []
    if flags:
        if not pattern.isascii():
            return []
        operand, alternatives = operand._replace(folds=1), pattern.lower().split("|")
    stages: list[Stage] = []
    for alternative in alternatives:
        if match := _PLAIN_PATTERN.fullmatch(alternative):
            stages += needle_stages(operand, _ANCHORED_TESTS[match[1], match[3]], match[2], scope)
    if len(stages) < len(alternatives):
        return []
    if len(stages) == 1:
        return stages
    return [Stage(lambda table: np.maximum.reduce([stage.run(table) for stage in stages]), len(stages))]


def _scan(regex: Regex, operand: Text, table: Array, scope: Scope) -> Array:
    numbers, firsts = group_rows(table, np.array([operand.column]))
    ids = table[firsts, operand.column]
    verdicts, buffer, ends = _scan_terms(regex.by_line, TRUE, ids, operand.source, scope)
    if regex.has_boundaries and len(rows := np.unique(ends.searchsorted((buffer > 127).nonzero()[0], "right"))):
        verdicts[rows] = _scan_terms(regex.by_line_without_boundaries, UNSURE, ids[rows], operand.source, scope)[0]
    return verdicts[numbers]


def _scan_terms(program: Program, on_hit: int, ids: Array, source: int, scope: Scope) -> tuple[Array, Array, Array]:
    """Their verdicts, their lines, and where those end.

    One search skips all the texts before the next hit, so RE2 is called once for each text that matches.
    """
    text, offsets, _ = scope.terms.dictionary
    buffer, ends, verdicts = gather_lines(text, offsets, ids, source)
    if hits := _search_lines(program, buffer.tobytes(), scope.terms.context):
        verdicts[ends.searchsorted(hits, "right")] = on_hit
    scope.work += len(buffer) * program.work_per_byte + CALL_WORK * len(hits)
    return verdicts, buffer, ends


def _search_lines(program: Program, lines: bytes, context: Context) -> list[int]:
    """A place in each line that matches. It goes in pieces, so that a slow pattern can be stopped."""
    search, find, position = program.search, lines.find, 0
    hits = []
    context.start_table()
    while position < len(lines):
        last = find(b"\n", min(position + STEPS_BETWEEN_CHECKS // program.size, len(lines) - 1))
        context.allow_search((last - position) * program.size)
        while position <= last and (hit := search(lines, position, last)[0][0]) >= 0:
            hits.append(hit)
            position = find(b"\n", hit) + 1
        position = last + 1
    return hits
