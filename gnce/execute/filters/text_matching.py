"""Kernels that search and compare the texts of terms as UTF-8, whose bytes sort in the order of their characters.

The texts are still escaped as in N-Triples, and case is folded only within ASCII. A row where either could change the
result is left UNDECIDED.
"""

import numpy as np

from gnce.execute.filters.lexical_forms import (
    BACKSLASH,
    FAILED,
    TYPED,
    UNPARSED,
    Arrays,
    byte_at,
    has_escape,
    lexical_end,
    locate,
    type_as_string,
)
from gnce.execute.filters.predicates import ERROR, FALSE, TRUE, UNDECIDED
from gnce.index.dictionary import Dictionary, as_dictionary, term_bytes
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array
from gnce.rdf.values.comparing import EQUAL, GREATER, LESS
from gnce.rdf.values.value import IRI, LANGUAGE_STRING, STRING

PLAIN, STR, LANG, DATATYPE = range(4)
"""The selectors, which say what text of ?x is tested: the string itself, STR(?x), LANG(?x) or DATATYPE(?x).

A datatype's text includes its angle brackets, and is empty for a string.
"""
CONTAINS, STARTS, ENDS, IS_EQUAL, LANGUAGE_RANGE = range(8, 13)
"""The tests of a text against a needle. IS_EQUAL ignores a string's language, and LANGUAGE_RANGE is langMatches.

A test below 8 is a comparison, given as the bit mask of LESS, EQUAL and GREATER for which it holds.
"""

_LINE_BREAK, _HYPHEN = b"\n-"
_LONGEST_ESCAPE = 6
_FOLDED = np.array([list(range(256)), list(bytes(range(256)).lower())], np.uint8)
"""uint8 (2, 256): _FOLDED[0, byte] is the byte itself, and _FOLDED[1, byte] its ASCII lower case."""


@inline
def _needs_decoding(text: Array, position: int, fold_case: int) -> bool:
    """Return whether the character at `position` cannot be matched against a needle byte by byte.

    That is so for an escape. With `fold_case`, it is also so for U+0130, U+017F and U+212A, whose other case is an
    ASCII letter. Only their first two bytes are tested, so a few neighbours of U+212A count too.
    """
    byte = byte_at(text, position)
    if byte < 0xC4 or not fold_case:
        return byte == BACKSLASH
    pair = byte << 8 | byte_at(text, position + 1)
    return pair in (0xC4B0, 0xC5BF, 0xE284)


@inline
def _common_length(text: Array, start: int, end: int, needle: Array, fold_case: int) -> int:
    """Return the length of the common prefix of text[start:end], in lower case if `fold_case` is 1, and the needle."""
    length, most = 0, min(end - start, len(needle))
    while length < most and _FOLDED[fold_case, text[np.uint64(start + length)]] == byte_at(needle, length):
        length += 1
    return length


@inline
def _contains(text: Array, start: int, end: int, needle: Array, fold_case: int, stops: Array) -> int:
    """Return TRUE if text[start:end] contains the needle, and FALSE if not.

    Return UNDECIDED if a character that needs decoding comes before the first match. `stops` is bool (256,), and marks
    the bytes that may start the needle or such a character. All other positions are skipped.
    """
    for position in range(start, end):
        if stops[text[np.uint64(position)]]:
            if _needs_decoding(text, position, fold_case):
                return UNDECIDED
            if _common_length(text, position, end, needle, fold_case) == len(needle):
                return TRUE
    return FALSE if len(needle) else TRUE


@loop
def _match(text: Array, start: int, end: int, test: int, needle: Array, fold_case: int) -> int:
    """Return the truth value of any test but CONTAINS, of text[start:end] against the needle.

    Each follows from the length of their common prefix and from the byte after it. For ENDS, the text is first cut to
    its last len(needle) bytes. The result is UNDECIDED if a character that needs decoding could change it.
    """
    if test == ENDS:
        for position in range(max(start, end - len(needle) - _LONGEST_ESCAPE), end):
            if _needs_decoding(text, position, fold_case):
                return UNDECIDED
        start = max(start, end - len(needle))
    common = _common_length(text, start, end, needle, fold_case)
    has_more = start + common < end
    if has_more and _needs_decoding(text, start + common, fold_case):
        return UNDECIDED
    if test >= CONTAINS:
        must_end = test == IS_EQUAL or (test == LANGUAGE_RANGE and byte_at(text, start + common) != _HYPHEN)
        return TRUE if common == len(needle) and not (has_more and must_end) else FALSE
    if common == len(needle):
        outcome = GREATER if has_more else EQUAL
    else:
        outcome = GREATER if has_more and _FOLDED[fold_case, text[start + common]] > needle[common] else LESS
    return TRUE if outcome & test else FALSE


@inline
def _find_text(dictionary: Dictionary, term: int, selector: int) -> tuple[int, int, int]:
    """Return (type, start, end), where text[start:end] is what the selector gives for a term id.

    The type is STRING or LANGUAGE_STRING. It is FAILED where the selector is an error or gives no string, and UNPARSED
    for a term that kernels do not read. The range is then empty.
    """
    text = term_bytes(dictionary)
    term_type, start, end = locate(dictionary, term)
    if selector <= STR:
        result = type_as_string(term_type, selector == STR)
        return result, start + 1, lexical_end(text, term_type, start, end) if result < FAILED else start + 1
    if term_type <= IRI or term_type >= FAILED:
        return max(term_type, FAILED), start, start
    if selector == LANG and term_type == LANGUAGE_STRING:
        return STRING, lexical_end(text, term_type, start, end) + 2, end
    if selector == DATATYPE and term_type == TYPED:
        return STRING, lexical_end(text, term_type, start, end) + 3, end
    return STRING, start, start


@kernel
def match_texts(
    arrays: Arrays, table: Array, column: int, selector: int, test: int, needle_bytes: bytes, fold_case: int
) -> tuple[Array, int]:
    """Test the text of each term in a column against a constant needle.

    `selector` picks the text, and `test` is one of the tests at the top of this module. The needle is UTF-8 with no
    backslash. If `fold_case` is 1, the text is taken in lower case, and the needle must be lower-case ASCII. Return the
    truth values (rows,), and the total bytes of the texts that CONTAINS searched, for the caller to charge as work.
    """
    dictionary = as_dictionary(arrays)
    text, needle, stops = term_bytes(dictionary), np.frombuffer(needle_bytes, np.uint8), np.empty(256, np.bool_)
    for byte in range(256 if test == CONTAINS else 0):
        starts_needle = len(needle) == 0 or _FOLDED[fold_case, byte] == needle[0]
        stops[byte] = starts_needle or byte == BACKSLASH or (fold_case == 1 and byte >= 0xC4)
    truths, size = np.empty(len(table), np.uint8), 0
    for row in range(len(table)):
        term_type, start, end = _find_text(dictionary, table[row, column], selector)
        if term_type >= FAILED:
            truths[row] = ERROR if term_type == FAILED else UNDECIDED
        elif test == CONTAINS:
            truths[row] = _contains(text, start, end, needle, fold_case, stops)
            size += end - start
        elif term_type == LANGUAGE_STRING and test < CONTAINS:
            truths[row] = FALSE if test == EQUAL else ERROR
        else:
            truths[row] = _match(text, start, end, test, needle, fold_case)
    return truths, size


@kernel
def compare_texts(arrays: Arrays, table: Array, left: int, right: int, selector: int, outcomes: int) -> Array:
    """Return the truth values (rows,) of `selector(?a) OP selector(?b)`, for the columns `left` and `right`.

    `outcomes` is the bit mask of LESS, EQUAL and GREATER for which OP holds. The texts are compared byte by byte. A row
    is UNDECIDED unless both are strings with no language, and have no escape up to their first difference.
    """
    dictionary = as_dictionary(arrays)
    text = term_bytes(dictionary)
    truths = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        term_type, first, first_end = _find_text(dictionary, table[row, left], selector)
        other, second, second_end = _find_text(dictionary, table[row, right], selector)
        truths[row] = UNDECIDED
        while term_type == other == STRING:
            mine = byte_at(text, first) if first < first_end else -1
            theirs = byte_at(text, second) if second < second_end else -1
            if mine == BACKSLASH or theirs == BACKSLASH:
                break
            if mine != theirs or mine < 0:
                outcome = LESS if mine < theirs else GREATER if mine > theirs else EQUAL
                truths[row] = TRUE if outcome & outcomes else FALSE
                break
            first, second = first + 1, second + 1
    return truths


@kernel
def gather_lines(arrays: Arrays, ids: Array, selector: int) -> tuple[Array, Array, Array]:
    """Copy the text that the selector gives for each of the `ids` into one buffer, a line each, for RE2 to search.

    Return (lines, ends, truths). `lines` is the uint8 buffer, and ends[i] (int64) is the position after the line break
    of term i. truths[i] is FALSE, for the caller to change where the line matches. A term that is no string (ERROR), or
    that is unparsed or has an escape (UNDECIDED), gets no line, and has the end of the line before it.
    """
    dictionary = as_dictionary(arrays)
    text = term_bytes(dictionary)
    size = 0
    for term in ids:
        _, start, end = locate(dictionary, term)
        size += end - start
    lines, ends, truths = np.empty(size, np.uint8), np.empty(len(ids), np.int64), np.empty(len(ids), np.uint8)
    size = 0
    for row in range(len(ids)):
        term_type, start, end = _find_text(dictionary, ids[row], selector)
        if term_type == UNPARSED or has_escape(text, start, end):
            truths[row] = UNDECIDED
        elif term_type == FAILED:
            truths[row] = ERROR
        else:
            truths[row] = FALSE
            for step in range(end - start):
                lines[np.uint64(size + step)] = text[np.uint64(start + step)]
            size += end - start + 1
            lines[size - 1] = _LINE_BREAK
        ends[row] = size
    return lines[:size], ends, truths
