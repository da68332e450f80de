"""Tests on the text of terms, in UTF-8, whose bytes are in the order of its characters."""

import numpy as np

from gnce.execute.filters.lexical_forms import (
    BACKSLASH,
    FAILED,
    TYPED,
    UNREAD,
    byte_at,
    form_as_string,
    has_escape,
    lexical_end,
    locate,
)
from gnce.execute.filters.truth_values import ERROR, FALSE, TRUE, UNSURE
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array
from gnce.rdf.values.comparing import EQUAL, GREATER, LESS
from gnce.rdf.values.value import IRI, LANGUAGE_STRING, STRING

PLAIN, STR, LANG, DATATYPE = range(4)
"""What is tested: ?x, or that function of it. DATATYPE is empty for a string."""
CONTAINS, STARTS, ENDS, IS_WHOLE, LANGUAGE_RANGE = range(8, 13)
"""The tests. One below 8 is a comparison, as its outcomes."""

_LINE_BREAK, _HYPHEN = b"\n-"
_LONGEST_ESCAPE = 6
_FOLDED = np.array([list(range(256)), list(bytes(range(256)).lower())], np.uint8)
"""By (whether case is ignored, byte)."""


@inline
def _is_unclear(text: Array, position: int, folds: int) -> bool:
    """Whether an escape starts here, or one of U+0130, U+017F and U+212A, whose other case is an ASCII letter."""
    byte = byte_at(text, position)
    if byte < 0xC4 or not folds:
        return byte == BACKSLASH
    pair = byte << 8 | byte_at(text, position + 1)
    return pair in (0xC4B0, 0xC5BF, 0xE284)


@inline
def _common_length(text: Array, start: int, end: int, needle: Array, folds: int) -> int:
    length, most = 0, min(end - start, len(needle))
    while length < most and _FOLDED[folds, text[np.uint64(start + length)]] == byte_at(needle, length):
        length += 1
    return length


@inline
def _contains(text: Array, start: int, end: int, needle: Array, folds: int, stops: Array) -> int:
    """`stops` marks the bytes that may start the needle or something unclear."""
    for position in range(start, end):
        if stops[text[np.uint64(position)]]:
            if _is_unclear(text, position, folds):
                return UNSURE
            if _common_length(text, position, end, needle, folds) == len(needle):
                return TRUE
    return FALSE if len(needle) else TRUE


@loop
def _judge(text: Array, start: int, end: int, test: int, needle: Array, folds: int) -> int:
    """Any test but CONTAINS."""
    if test == ENDS:
        for position in range(max(start, end - len(needle) - _LONGEST_ESCAPE), end):
            if _is_unclear(text, position, folds):
                return UNSURE
        start = max(start, end - len(needle))
    common = _common_length(text, start, end, needle, folds)
    has_more = start + common < end
    if has_more and _is_unclear(text, start + common, folds):
        return UNSURE
    if test >= CONTAINS:
        is_cut = test == IS_WHOLE or (test == LANGUAGE_RANGE and byte_at(text, start + common) != _HYPHEN)
        return TRUE if common == len(needle) and not (has_more and is_cut) else FALSE
    if common == len(needle):
        outcome = GREATER if has_more else EQUAL
    else:
        outcome = GREATER if has_more and _FOLDED[folds, text[start + common]] > needle[common] else LESS
    return TRUE if outcome & test else FALSE


@inline
def _find_text(text: Array, offsets: Array, term: int, source: int) -> tuple[int, int, int]:
    """The form of what is tested (STRING, LANGUAGE_STRING, FAILED or UNREAD), its start and its end."""
    form, start, end = locate(text, offsets, term)
    if source <= STR:
        result = form_as_string(form, source == STR)
        return result, start + 1, lexical_end(text, form, start, end) if result < FAILED else start + 1
    if form <= IRI or form >= FAILED:
        return max(form, FAILED), start, start
    if source == LANG and form == LANGUAGE_STRING:
        return STRING, lexical_end(text, form, start, end) + 2, end
    if source == DATATYPE and form == TYPED:
        return STRING, lexical_end(text, form, start, end) + 3, end
    return STRING, start, start


@kernel
def judge_texts(
    text: Array, offsets: Array, table: Array, column: int, source: int, test: int, wanted: bytes, folds: int
) -> tuple[Array, int]:
    """uint8 verdicts, and the bytes of text. `wanted` has no backslash. If `folds` is 1, it is lower-case ASCII."""
    needle, stops = np.frombuffer(wanted, np.uint8), np.empty(256, np.bool_)
    for byte in range(256 if test == CONTAINS else 0):
        starts_needle = len(needle) == 0 or _FOLDED[folds, byte] == needle[0]
        stops[byte] = starts_needle or byte == BACKSLASH or (folds == 1 and byte >= 0xC4)
    verdicts, size = np.empty(len(table), np.uint8), 0
    for row in range(len(table)):
        form, start, end = _find_text(text, offsets, table[row, column], source)
        if form >= FAILED:
            verdicts[row] = ERROR if form == FAILED else UNSURE
        elif test == CONTAINS:
            verdicts[row] = _contains(text, start, end, needle, folds, stops)
            size += end - start
        elif form == LANGUAGE_STRING and test < CONTAINS:
            verdicts[row] = FALSE if test == EQUAL else ERROR
        else:
            verdicts[row] = _judge(text, start, end, test, needle, folds)
    return verdicts, size


@kernel
def compare_texts(
    text: Array, offsets: Array, table: Array, left: int, right: int, source: int, outcomes: int
) -> Array:
    """uint8 verdicts on two columns. Whatever is not a pair of simple strings is UNSURE."""
    verdicts = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        form, first, first_end = _find_text(text, offsets, table[row, left], source)
        other, second, second_end = _find_text(text, offsets, table[row, right], source)
        verdicts[row] = UNSURE
        while form == other == STRING:
            mine = byte_at(text, first) if first < first_end else -1
            theirs = byte_at(text, second) if second < second_end else -1
            if mine == BACKSLASH or theirs == BACKSLASH:
                break
            if mine != theirs or mine < 0:
                outcome = LESS if mine < theirs else GREATER if mine > theirs else EQUAL
                verdicts[row] = TRUE if outcome & outcomes else FALSE
                break
            first, second = first + 1, second + 1
    return verdicts


@kernel
def gather_lines(text: Array, offsets: Array, ids: Array, source: int) -> tuple[Array, Array, Array]:
    """The terms' texts as lines of one uint8 buffer, where each term's line ends (int64), and uint8 verdicts.

    A term with a line is FALSE so far. One without has the end of the line before it.
    """
    size = 0
    for term in ids:
        _, start, end = locate(text, offsets, term)
        size += end - start
    lines, ends, verdicts = np.empty(size, np.uint8), np.empty(len(ids), np.int64), np.empty(len(ids), np.uint8)
    size = 0
    for row in range(len(ids)):
        form, start, end = _find_text(text, offsets, ids[row], source)
        if form == UNREAD or has_escape(text, start, end):
            verdicts[row] = UNSURE
        elif form == FAILED:
            verdicts[row] = ERROR
        else:
            verdicts[row] = FALSE
            for step in range(end - start):
                lines[np.uint64(size + step)] = text[np.uint64(start + step)]
            size += end - start + 1
            lines[size - 1] = _LINE_BREAK
        ends[row] = size
    return lines[:size], ends, verdicts
