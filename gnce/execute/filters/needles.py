"""Searching many terms at once for a few bytes that a test on strings cannot do without.

The terms are packed into one text: the STR of each as a line, still escaped and with ASCII in lower case. A needle is
such bytes, and has a line break where it must start or end a line. Finding one is necessary, but not enough.
"""

import re

import numpy as np

from gnce.execute.filters.computed_terms import Arrays, prefetch_terms, text_of
from gnce.execute.filters.lexical_forms import BACKSLASH, FAILED, UNPARSED, byte_at
from gnce.execute.filters.operands import argument_of, column_of, is_constant
from gnce.execute.filters.predicates import Scope
from gnce.execute.filters.text_matching import STR, find_text
from gnce.jit.compiling import inline, kernel
from gnce.jit.intrinsics import BLOCK, equal_bytes, trailing_zeros
from gnce.numeric import Array
from gnce.rdf.values.value import LANGUAGE_STRING, STRING, value_of
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import constant_string
from gnce.sparql.expressions.regex_analysis import required_runs

_LONGEST_NEEDLE = 64
"""Longer needles are cut. A higher limit finds fewer lines in vain, and compares more bytes at each near miss."""
_MOST_NEEDLES = 12
"""More alternatives are not searched for, since each is a pass over the text."""
_ANCHORS = {"CONTAINS": "{}", "STRSTARTS": "\n{}", "STRENDS": "{}\n", "=": "\n{}\n", "IN": "\n{}\n"}
_ESCAPED_CHARACTERS = str.maketrans('"\\\n\r', "\0\0\0\0")
_AS_WRITTEN = re.compile(r"[^\0]+")
_IN_ANY_CASE = re.compile(r"[\x01-\x7F\u3000-\u9FFF\uAC00-\uD7FF]+")
"""The runs of characters that the packed text has as they are. In the second, that holds whatever their case."""
_LINE_BREAK, _U = b"\nu"


def needles_of(expression: Expression, scope: Scope) -> list[bytes] | None:
    """Return needles of which a term must have one for the condition to hold, or None if there are none such."""
    if not isinstance(expression, Call) or len(expression.arguments) < 2:
        return None
    name, arguments = expression.name, expression.arguments
    if name in ("||", "&&"):
        options = [needles for argument in arguments if (needles := needles_of(argument, scope))]
        if not options or (name == "||" and len(options) < len(arguments)):
            return None
        needles = [needle for own in options for needle in own] if name == "||" else options[0]
        return needles if len(needles) <= _MOST_NEEDLES else None
    operand, *others = arguments[::-1] if name == "=" and is_constant(arguments[0]) else arguments
    runs = _AS_WRITTEN
    while inner := argument_of(operand, "STR") or argument_of(operand, "LCASE") or argument_of(operand, "UCASE"):
        operand, runs = inner, runs if argument_of(operand, "STR") else _IN_ANY_CASE
    if column_of(operand, scope) is None or not all(map(is_constant, others)):
        return None
    if name == "REGEX":
        pattern, flags = constant_string(others[0]), constant_string(others[1]) if others[1:] else ""
        texts = [] if pattern is None or flags is None else required_runs(pattern, flags, "\n", '"\\\n\r')
        runs = _IN_ANY_CASE
    elif name in _ANCHORS:
        values = [value_of(str(other)) for other in others]
        if any(value.kind not in (STRING, LANGUAGE_STRING) for value in values):
            return None
        texts = [_ANCHORS[name].format(value.data.translate(_ESCAPED_CHARACTERS)) for value in values]
    else:
        return None
    longest = [max(runs.findall(text), key=len, default="") for text in texts]
    if not 0 < len(longest) <= _MOST_NEEDLES or not all(text.strip("\n") for text in longest):
        return None
    return [text.encode(errors="surrogatepass").lower()[-_LONGEST_NEEDLE:] for text in longest]


@inline
def _is_unsearchable(text: Array, position: int) -> bool:
    """Return whether an IRI's escape starts there, or perhaps a character whose other case has an ASCII letter."""
    pair = byte_at(text, position) << 8 | byte_at(text, position + 1)
    return pair in (BACKSLASH << 8 | _U, 0xC39F, 0xC4B0, 0xC4B1, 0xC589, 0xC5BF, 0xC7B0, 0xE1BA, 0xE284, 0xEFAC)


@inline
def _pack_term(arrays: Arrays, term: int, lines: Array, size: int) -> tuple[int, bool]:
    """Write a term's line to lines[size:]. Return where it ends, and whether a search could miss the term."""
    text = text_of(arrays, term)
    term_type, start, end = find_text(arrays, term, STR)
    is_plain, is_unsearchable = True, term_type == UNPARSED
    for step in range(end - start if term_type < FAILED else 0):
        byte = text[np.uint64(start + step)]
        lines[np.uint64(size + step)] = byte | np.uint8(32 if np.uint8(byte - 0x41) < 26 else 0)
        is_plain &= (byte < 128) & (byte != BACKSLASH)
    for position in range(start, start if is_plain else end):
        is_unsearchable |= _is_unsearchable(text, position)
    lines[size + end - start] = _LINE_BREAK
    return size + end - start + 1, is_unsearchable


@kernel
def pack_text(arrays: Arrays, table: Array, size: int) -> tuple[Array, Array, Array]:
    """Pack the terms of a table's only column, which have `size` bytes in all. Return (lines, ends, unsearched).

    `lines` is uint8. It starts with a line break, and ends with enough zeros for a search to read past the last line.
    The line break of row i is at ends[i], and `unsearched` has the rows that a search could miss, both as int32.
    """
    lines, ends = np.zeros(1 + size + BLOCK + _LONGEST_NEEDLE, np.uint8), np.empty(len(table), np.int32)
    unsearched, count, size, lines[0] = np.empty(len(table), np.int32), 0, 1, _LINE_BREAK
    for row in range(len(table)):
        prefetch_terms(arrays, table, row, 0)
        size, is_unsearchable = _pack_term(arrays, table[row, 0], lines, size)
        ends[row], unsearched[count], count = size - 1, row, count + is_unsearchable
    return lines[: size + BLOCK + _LONGEST_NEEDLE], ends, unsearched[:count].copy()


@kernel
def find_needle(lines: Array, ends: Array, needle_bytes: bytes) -> Array:
    """Return the rows (int32, ascending) whose lines have the needle, in a text from `pack_text`.

    A block of positions is compared at once with three of the needle's bytes, and only its matches with the others.
    """
    needle, rows = np.frombuffer(needle_bytes, np.uint8), np.empty(len(ends), np.int32)
    middle, last = len(needle) // 2, len(needle) - 1
    first_byte, middle_byte, last_byte = needle[0], needle[middle], needle[last]
    count = row = block = 0
    while block < len(lines) - BLOCK - _LONGEST_NEEDLE:
        bits = equal_bytes(lines, block, first_byte) & equal_bytes(lines, block + middle, middle_byte)
        bits &= equal_bytes(lines, block + last, last_byte)
        next_block = block + BLOCK
        while bits:
            start, length, bits = block + trailing_zeros(bits), 1, bits & bits - 1
            while length < last and byte_at(lines, start + length) == byte_at(needle, length):
                length += 1
            if length >= last:
                while row + BLOCK < len(ends) and ends[row + BLOCK] < start + middle:
                    row += BLOCK
                while ends[row] < start + middle:
                    row += 1
                rows[count], count, next_block, bits = row, count + 1, ends[row], 0
        block = next_block
    return rows[:count]
