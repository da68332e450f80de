"""Kernels that search and compare the texts of terms as UTF-8, whose bytes sort in the order of their characters.

The texts are still escaped as in N-Triples, and case is folded only within ASCII. A row where either could change the
result is left UNDECIDED.
"""

import numpy as np

from gnce.execute.filters.computed_terms import Arrays, prefetch_terms, text_of
from gnce.execute.filters.lexical_forms import (
    BACKSLASH,
    ESCAPED,
    FAILED,
    TYPED,
    UNESCAPED,
    byte_at,
    copy_unescaped,
    lexical_end,
    locate,
    type_as_string,
)
from gnce.execute.filters.predicates import ERROR, FALSE, TRUE, UNDECIDED
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.jit.intrinsics import BLOCK, equal_bytes, trailing_zeros, word_at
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
_ONES = 0x0101010101010101
_BACKSLASHES = BACKSLASH * _ONES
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
def _either_case(text: Array, position: int, byte: int, fold_case: int) -> int:
    """Return `equal_bytes`, which with `fold_case` also marks the upper case of an ASCII letter."""
    upper = byte - 32 if fold_case and 0x61 <= byte <= 0x7A else byte
    return equal_bytes(text, position, np.uint8(byte)) | equal_bytes(text, position, np.uint8(upper))


@inline
def _contains(text: Array, start: int, end: int, needle: Array, fold_case: int, has_escaped: bool) -> int:
    """Return TRUE if text[start:end] contains the needle, and FALSE if not.

    Return UNDECIDED if a character that needs decoding comes before the first match. A literal's escape needs none
    unless the needle `has_escaped` characters. A block of positions is narrowed at once to those that may start such a
    character, or that have the needle's first and last bytes.
    """
    if len(needle) == 0:
        return TRUE
    resume, last = start, len(needle) - 1
    for block in range(start, end, BLOCK):
        bits = -1
        if block + last + BLOCK <= len(text):
            bits = _either_case(text, block, byte_at(needle, 0), fold_case)
            bits &= _either_case(text, block + last, byte_at(needle, last), fold_case)
            for byte in (BACKSLASH, 0xC4, 0xC5, 0xE2):
                bits |= equal_bytes(text, block, np.uint8(byte if fold_case else BACKSLASH))
        bits &= -1 if end - block >= BLOCK else (1 << end - block) - 1
        while bits:
            position, bits = block + trailing_zeros(bits), bits & bits - 1
            if position < resume:
                continue
            if _needs_decoding(text, position, fold_case):
                if text[position] != BACKSLASH or has_escaped or not UNESCAPED[text[position + 1]]:
                    return UNDECIDED
                resume = position + 2
            elif _common_length(text, position, end, needle, fold_case) == len(needle):
                return TRUE
    return FALSE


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
def find_text(arrays: Arrays, term: int, selector: int) -> tuple[int, int, int]:
    """Return (type, start, end), where text[start:end] is what the selector gives for a term id.

    The type is STRING or LANGUAGE_STRING. It is FAILED where the selector is an error or gives no string, and UNPARSED
    for a term that kernels do not read. The range is then empty.
    """
    text = text_of(arrays, term)
    term_type, start, end = locate(arrays, term)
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


@inline
def _match_term(
    arrays: Arrays, term: int, selector: int, test: int, needle: Array, fold_case: int, has_escaped: bool
) -> tuple[int, int]:
    """Return one row's truth value for `match_texts`, and the bytes that it may have searched."""
    text = text_of(arrays, term)
    term_type, start, end = find_text(arrays, term, selector)
    if term_type >= FAILED:
        return ERROR if term_type == FAILED else UNDECIDED, 0
    if test == CONTAINS:
        return _contains(text, start, end, needle, fold_case, has_escaped), end - start
    if term_type == LANGUAGE_STRING and test < CONTAINS:
        return FALSE if test == EQUAL else ERROR, 0
    return _match(text, start, end, test, needle, fold_case), 0


@kernel
def match_texts(
    arrays: Arrays, table: Array, column: int, selector: int, test: int, needle_bytes: bytes, fold_case: int
) -> tuple[Array, int]:
    """Test the text of each term in a column against a constant needle.

    `selector` picks the text, and `test` is one of the tests at the top of this module. The needle is UTF-8 with no
    backslash. If `fold_case` is 1, the text is taken in lower case, and the needle must be lower-case ASCII. Return the
    truth values (rows,), and the total bytes of the texts that CONTAINS searched, for the caller to charge as work.
    """
    needle, has_escaped = np.frombuffer(needle_bytes, np.uint8), False
    for byte in needle:
        has_escaped |= ESCAPED[byte] != 0
    truths, size = np.empty(len(table), np.uint8), 0
    for row in range(len(table)):
        prefetch_terms(arrays, table, row, column)
        truths[row], searched = _match_term(arrays, table[row, column], selector, test, needle, fold_case, has_escaped)
        size += searched
    return truths, size


@inline
def _unescaped_at(text: Array, position: int) -> tuple[int, int]:
    """Return the byte that stands at a position, or that the escape there stands for, and the position after it."""
    if byte_at(text, position) != BACKSLASH:
        return byte_at(text, position), position + 1
    if UNESCAPED[text[position + 1]]:
        return as_int64(UNESCAPED[text[position + 1]]), position + 2
    low = byte_at(text, position + 5)  # An IRI escapes only ASCII, as \u00XY with X below 8.
    return (byte_at(text, position + 4) & 15) << 4 | (low & 15) + 9 * (low >> 6), position + _LONGEST_ESCAPE


@loop
def compare_spans(text: Array, start: int, end: int, other: Array, other_start: int, other_end: int) -> int:
    """Return LESS, EQUAL or GREATER for two escaped texts, text[start:end] and other[other_start:other_end]."""
    while start + 8 <= end and other_start + 8 <= other_end and word_at(text, start) == word_at(other, other_start):
        flipped = word_at(text, start) ^ _BACKSLASHES
        if (flipped - _ONES) & ~flipped & _ONES << 7:  # One of its bytes is 0.
            break
        start, other_start = start + 8, other_start + 8
    while start < end and other_start < other_end:
        mine, start = _unescaped_at(text, start)
        theirs, other_start = _unescaped_at(other, other_start)
        if mine != theirs:
            return LESS if mine < theirs else GREATER
    return GREATER if start < end else LESS if other_start < other_end else EQUAL


@inline
def _compare_terms(arrays: Arrays, term: int, other: int, selector: int, outcomes: int) -> int:
    """Return one row's truth value for `compare_texts`."""
    term_type, start, end = find_text(arrays, term, selector)
    other_type, other_start, other_end = find_text(arrays, other, selector)
    if term_type != STRING or other_type != STRING:
        return ERROR if selector != PLAIN and FAILED in (term_type, other_type) else UNDECIDED
    outcome = compare_spans(text_of(arrays, term), start, end, text_of(arrays, other), other_start, other_end)
    return TRUE if outcome & outcomes else FALSE


@kernel
def compare_texts(arrays: Arrays, table: Array, left: int, right: int, selector: int, outcomes: int) -> Array:
    """Return the truth values (rows,) of `selector(?a) OP selector(?b)`, for the columns `left` and `right`.

    `outcomes` is the bit mask of LESS, EQUAL and GREATER for which OP holds. A row is UNDECIDED unless both are strings
    with no language.
    """
    truths = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        prefetch_terms(arrays, table, row, left)
        prefetch_terms(arrays, table, row, right)
        truths[row] = _compare_terms(arrays, table[row, left], table[row, right], selector, outcomes)
    return truths


@inline
def _copy_line(arrays: Arrays, term: int, selector: int, lines: Array, size: int) -> tuple[int, int]:
    """Write a term's line for `gather_lines` to lines[size:]. Return its truth value, and where the lines then end."""
    text = text_of(arrays, term)
    term_type, start, end = find_text(arrays, term, selector)
    if term_type >= FAILED:
        return ERROR if term_type == FAILED else UNDECIDED, size
    top = copy_unescaped(text, start, end, lines, size)
    has_line_break = False
    for position in range(size, top if top - size < end - start else size):
        has_line_break |= lines[np.uint64(position)] == _LINE_BREAK
    if top < 0 or has_line_break:
        return UNDECIDED, size
    lines[top] = _LINE_BREAK
    return FALSE, top + 1


@kernel
def gather_lines(arrays: Arrays, table: Array, selector: int, size: int) -> tuple[Array, Array, Array]:
    """Copy the text that the selector gives for each term of a table's only column into a line, for RE2 to search.

    The terms have `size` bytes in all. Return (lines, ends, truths): `lines` is uint8, and ends[i] (int64) is the
    position after the line break of term i. truths[i] is FALSE, for the caller to change where the line matches. A term
    that is no string (ERROR), or is unparsed or has a line break (UNDECIDED), gets no line, and so the last end.
    """
    lines, ends, truths = np.empty(size, np.uint8), np.empty(len(table), np.int64), np.empty(len(table), np.uint8)
    size = 0
    for row in range(len(table)):
        prefetch_terms(arrays, table, row, 0)
        truths[row], size = _copy_line(arrays, table[row, 0], selector, lines, size)
        ends[row] = size
    return lines[:size], ends, truths
