"""Computing strings in a kernel: STR, LANG, DATATYPE, LCASE, UCASE, SUBSTR, STRBEFORE, STRAFTER, CONCAT and IRI.

Nested calls become one program for a stack machine, so that only the last result is given an id. The stack's strings
lie end to end in one buffer, as UTF-8 with no escapes.
"""

import re

import numpy as np

from gnce.execute.filters.computed_terms import Arrays, prefetch_terms, span_of, text_of, text_sizes
from gnce.execute.filters.lexical_forms import (
    BACKSLASH,
    CLOSING,
    DATATYPE_KINDS,
    ESCAPED,
    FAILED,
    MAX_TERM_BYTES,
    OPENING,
    QUOTE,
    TYPED,
    UNPARSED,
    byte_at,
    copy_unescaped,
    find_datatype,
    locate,
)
from gnce.execute.filters.predicates import UNKNOWN_RESULT, Compute, Scope
from gnce.execute.filters.terms import CALL_WORK, UNBOUND
from gnce.execute.filters.text_matching import DATATYPE, LANG, PLAIN, STR, find_text
from gnce.index.dictionary import same_text
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array
from gnce.rdf.terms import IRI_CHARACTER
from gnce.rdf.values.value import DATATYPES, INTEGER, LANGUAGE_STRING, OTHER, STRING, value_of
from gnce.sparql.algebra import Call, Expression

# An instruction is (operation, a, b). The selectors are operations too: each pushes a text of the column a.
_AS_STRING, _LOWER, _UPPER, _SUBSTRING, _BEFORE, _AFTER, _CONCAT, _DROP_LANGUAGE, _AS_IRI = range(4, 13)
_LOADS = {"STR": STR, "LANG": LANG, DATATYPES[STRING]: _AS_STRING}
_STEPS = {("LCASE", 1): _LOWER, ("UCASE", 1): _UPPER, ("STRBEFORE", 2): _BEFORE, ("STRAFTER", 2): _AFTER}
TEXT_FUNCTIONS = frozenset((*_LOADS, *(name for name, _ in _STEPS), "SUBSTR", "CONCAT", "DATATYPE", "IRI"))
_START, _TAGGED = range(2)
"""The stack's columns: where a string starts, and a term that has its language, or UNBOUND."""
_MAX_STEPS = 64
"""Longer programs are left to Python. A higher limit needs a larger buffer, and a check of the result's length."""
_ROW_WORK, _STEP_WORK, _BYTE_WORK = 10, 5, 0.25

_AT, _COLON, _LINE_BREAK = b"@:\n"
_IN_IRI = np.array([bool(re.fullmatch(IRI_CHARACTER, chr(byte))) for byte in range(256)])
_IN_SCHEME = np.array([bool(re.fullmatch("[A-Za-z0-9+.-]", chr(byte))) for byte in range(256)])


def _other_case(code: int, other: str) -> int:
    """The code of a character's other case, or 0 unless that is one character of as many bytes wherever it stands."""
    return ord(other) if len(other) == 1 and len(other.encode()) == 1 + (code > 127) and code != 0x3A3 else 0


_CASES = np.array([[_other_case(c, case(chr(c))) for c in range(0x800)] for case in (str.lower, str.upper)], np.int16)


class TextProgram:
    """Instructions that read the expressions `leaves`, each as one column of a table."""

    def __init__(self, scope: Scope) -> None:
        self._terms = scope.terms
        self.leaves: list[Expression] = []
        self._steps: list[tuple[int, int, int]] = []

    def compile(self, call: Call) -> Compute | None:
        """Return what computes the call from a table of the leaves, or None if the machine cannot."""
        if call.name == "DATATYPE" and len(call.arguments) == 1:
            self._load_datatype(call.arguments[0])
            self._steps.append((_AS_IRI, 0, 0))
        elif call.name == "IRI" and len(call.arguments) in (1, 2) and self._push_call(call.arguments[0]):
            self._steps.append((_AS_IRI, 0, 0))
        elif not self._push_call(call):
            return None
        if len(self._steps) > _MAX_STEPS:
            return None
        return Compute(self._run, 80.0 + _STEP_WORK * len(self._steps))

    def _load(self, selector: int, leaf: Expression) -> None:
        self._steps.append((selector, len(self.leaves), 0))
        self.leaves.append(leaf)

    def _load_datatype(self, leaf: Expression) -> None:
        """The datatypes of strings are in no term's text, so they are two more leaves."""
        self._load(DATATYPE, leaf)
        self.leaves += DATATYPES[STRING], DATATYPES[LANGUAGE_STRING]

    def _push(self, expression: Expression) -> None:
        if not self._push_call(expression):
            self._load(PLAIN, expression)

    def _push_call(self, call: Expression) -> bool:
        """Add the steps of a call that gives a string. If the machine lacks it, add none and return False."""
        if not isinstance(call, Call) or not call.arguments:
            return False
        name, (first, *others) = call.name, call.arguments
        if name in _LOADS and not others:
            if name != "LANG" and self._push_call(first):
                self._steps.append((_DROP_LANGUAGE, 0, 0))
            else:
                self._load(_LOADS[name], first)
        elif name == "SUBSTR" and (characters := _constant_slice(others)):
            self._push(first)
            self._steps.append((_SUBSTRING, *characters))
        elif name == "CONCAT":
            self._push(first)
            for argument in others:
                self._push(argument)
                self._steps.append((_CONCAT, 0, 0))
        elif step := _STEPS.get((name, len(call.arguments))):
            for argument in call.arguments:
                self._push(argument)
            self._steps.append((step, 0, 0))
        else:
            return False
        return True

    def _run(self, table: Array) -> Array:
        terms, steps = self._terms, len(self._steps)
        terms.meter.spend(4 * CALL_WORK + len(table) * (_ROW_WORK + _STEP_WORK * steps))
        size = sum(int(text_sizes(terms.arrays, table, column).sum()) for column in range(len(self.leaves)))
        terms.meter.spend(size * (steps + 1) * _BYTE_WORK)
        terms.meter.require_room(size)
        ids, rows, lines, starts = _run_program(terms.arrays, table, np.array(self._steps), size)
        if len(rows):
            ids[rows] = terms.ids_of_lines(lines, starts)
        return ids


def _constant_slice(arguments: list[Expression]) -> tuple[int, int] | None:
    """Return the characters [first, end) that SUBSTR takes, if its start and any length are constant integers."""
    values = [value_of(argument) for argument in arguments if isinstance(argument, str) and argument[0] != "?"]
    if not 1 <= len(arguments) == len(values) <= 2 or any(value.kind != INTEGER for value in values):
        return None
    first, most = values[0].data - 1, _MAX_STEPS * MAX_TERM_BYTES
    end = first + values[1].data if len(values) == 2 else most
    return min(max(first, 0), most), min(max(end, 0), most)


# The machine. A step that returns a position gives -FAILED or -UNPARSED in place of one.


@inline
def _push_text(arrays: Arrays, table: Array, row: int, column: int, selector: int, buffer: Array, top: int) -> int:
    """Copy the text that a selector gives for a term of the table to buffer[top:], and return where it ends."""
    term = table[row, column]
    term_type, _, term_end = locate(arrays, term)
    if selector == DATATYPE and term_type in (STRING, LANGUAGE_STRING):
        term, selector = table[row, column + 1 + term_type - STRING], STR
    found, start, end = find_text(arrays, term, STR if selector == _AS_STRING else selector)
    if found >= FAILED:
        return -found
    text = text_of(arrays, term)
    if (
        selector == _AS_STRING
        and term_type == TYPED
        and DATATYPE_KINDS[find_datatype(text, end + 3, term_end)] != OTHER
    ):
        return -UNPARSED  # The cast writes the value anew.
    brackets = 1 if selector == DATATYPE else 0
    return copy_unescaped(text, start + brackets, end - brackets, buffer, top)


@inline
def _change_case(buffer: Array, start: int, end: int, case: int) -> int:
    """Put buffer[start:end] in lower (0) or upper (1) case. Past U+07FF, only blocks with no case are parsed."""
    first, bits = 0x41 + 32 * case, 0
    for position in range(start, end):
        byte = byte_at(buffer, position)
        buffer[np.uint64(position)] = byte ^ (32 if first <= byte < first + 26 else 0)
        bits |= byte
    for position in range(start, end if bits > 127 else start):
        byte = byte_at(buffer, position)
        if 0xC0 <= byte < 0xE0:
            code = _CASES[case, (byte & 31) << 6 | buffer[position + 1] & 63]
            if code == 0:
                return -UNPARSED
            buffer[position], buffer[position + 1] = 0xC0 | code >> 6, 0x80 | code & 63
        elif byte in (0xE1, 0xEA) or byte > 0xED or (byte == 0xE2 and buffer[position + 1] != 0x80):
            return -UNPARSED
    return end


@inline
def _skip_characters(buffer: Array, position: int, end: int, count: int) -> int:
    """Return the position `count` characters on, or `end`."""
    while position < end and (count > 0 or byte_at(buffer, position) & 0xC0 == 0x80):
        position, count = position + 1, count - (byte_at(buffer, position) & 0xC0 != 0x80)
    return position


@inline
def _move_down(buffer: Array, start: int, end: int, target: int) -> int:
    """Move buffer[start:end] down to `target`, and return where it then ends."""
    for step in range(end - start if target < start else 0):
        buffer[np.uint64(target + step)] = buffer[np.uint64(start + step)]
    return target + end - start


@inline
def _search(buffer: Array, start: int, middle: int, end: int) -> int:
    """Return where buffer[middle:end] first occurs in buffer[start:middle], or -1."""
    size = end - middle
    for position in range(start, middle - size + 1):
        if size == 0 or (
            byte_at(buffer, position) == byte_at(buffer, middle) and same_text(buffer, position, buffer, middle, size)
        ):
            return position
    return -1


@loop
def _have_one_language(arrays: Arrays, term: int, other: int) -> bool:
    """Return whether two terms are strings with the same language. UNBOUND has none."""
    if term < 0 or other < 0:
        return False
    (_, start, end), (_, other_start, other_end) = find_text(arrays, term, LANG), find_text(arrays, other, LANG)
    size = end - start
    return size == other_end - other_start and same_text(
        text_of(arrays, term), start, text_of(arrays, other), other_start, size
    )


@inline
def _is_absolute_iri(buffer: Array, end: int) -> bool:
    colon, is_valid = 0, end > 0 and 0x61 <= byte_at(buffer, 0) | 32 <= 0x7A
    while colon < end and _IN_SCHEME[buffer[colon]]:
        colon += 1
    for position in range(colon, end):
        is_valid &= _IN_IRI[buffer[np.uint64(position)]]
    return is_valid and colon < end and buffer[colon] == _COLON


@loop
def _evaluate(arrays: Arrays, table: Array, row: int, steps: Array, stack: Array, buffer: Array) -> int:
    """Run the steps on one row. Return the size of the result, which is at the bottom of the stack."""
    depth, top = -1, 0
    for step in range(len(steps)):
        operation, first, second = steps[step, 0], steps[step, 1], steps[step, 2]
        if operation <= _AS_STRING:
            depth, term = depth + 1, table[row, first]
            prefetch_terms(arrays, table, row, first)
            is_tagged = operation == PLAIN and locate(arrays, term)[0] == LANGUAGE_STRING
            stack[depth, _START], stack[depth, _TAGGED] = top, term if is_tagged else UNBOUND
            top = _push_text(arrays, table, row, first, operation, buffer, top)
        elif operation <= _UPPER:
            top = _change_case(buffer, stack[depth, _START], top, operation - _LOWER)
        elif operation == _SUBSTRING:
            start = _skip_characters(buffer, stack[depth, _START], top, first)
            top = _move_down(buffer, start, _skip_characters(buffer, start, top, second - first), stack[depth, _START])
        elif operation <= _CONCAT:
            depth -= 1
            start, middle = stack[depth, _START], stack[depth + 1, _START]
            is_alike = _have_one_language(arrays, stack[depth, _TAGGED], stack[depth + 1, _TAGGED])
            if operation == _CONCAT:
                stack[depth, _TAGGED] = stack[depth, _TAGGED] if is_alike else UNBOUND
            elif stack[depth + 1, _TAGGED] >= 0 and not is_alike:
                top = -FAILED
            else:
                found = _search(buffer, start, middle, top)
                if found < 0:
                    top, stack[depth, _TAGGED] = start, UNBOUND
                else:
                    top = found if operation == _BEFORE else _move_down(buffer, found + top - middle, middle, start)
        elif operation == _DROP_LANGUAGE:
            stack[depth, _TAGGED] = UNBOUND
        elif stack[0, _TAGGED] >= 0 or not _is_absolute_iri(buffer, top):
            top = -UNPARSED
        if top < 0:
            break
    return top


@loop
def _write_term(arrays: Arrays, buffer: Array, size: int, tagged: int, is_iri: bool, lines: Array, end: int) -> int:
    """Write buffer[:size] to lines[end:] as an IRI, or as a string in the language of `tagged`. Return the new end."""
    lines[end], end, needs_escapes = OPENING if is_iri else QUOTE, end + 1, False
    for step in range(size):
        byte = buffer[np.uint64(step)]
        lines[np.uint64(end + step)] = byte
        needs_escapes |= (byte == QUOTE) | (byte == BACKSLASH) | (byte < 14)
    for step in range(size if needs_escapes else 0):
        if ESCAPED[buffer[step]]:
            lines[end + step], end = BACKSLASH, end + 1
        lines[end + step] = ESCAPED[buffer[step]] or buffer[step]
    lines[end + size], end = CLOSING if is_iri else QUOTE, end + size + 1
    if tagged >= 0:
        _, start, tag_end = find_text(arrays, tagged, LANG)
        lines[end] = _AT
        end = copy_unescaped(text_of(arrays, tagged), start, tag_end, lines, end + 1)
    return end


@inline
def _is_text_of(arrays: Arrays, term: int, lines: Array, start: int, end: int) -> bool:
    first, last = span_of(arrays, term)
    return last - first == end - start and same_text(text_of(arrays, term), first, lines, start, end - start)


@kernel
def _run_program(arrays: Arrays, table: Array, steps: Array, size: int) -> tuple[Array, Array, Array, Array]:
    """Run a program on each row of a table whose terms have `size` bytes in all. Return (ids, rows, lines, starts).

    A row's id is UNBOUND on an error, UNKNOWN_RESULT where it is left to Python, and that of its first column if the
    result is that term. The others are the `rows`, whose results are in `lines`, as `Terms.ids_of_lines` takes them.
    """
    ids, rows, starts = (
        np.empty(len(table), np.int32),
        np.empty(len(table), np.int64),
        np.zeros(len(table) + 1, np.int64),
    )
    stack, buffer = np.empty((len(steps), 2), np.int64), np.empty(min(size, len(steps) * MAX_TERM_BYTES), np.uint8)
    lines, count, is_iri = np.empty(size + len(table), np.uint8), 0, steps[-1, 0] == _AS_IRI
    for row in range(len(table)):
        ids[row] = table[row, 0]
        if len(steps) == 1 and steps[0, 0] == STR and locate(arrays, ids[row])[0] == STRING:
            prefetch_terms(arrays, table, row, 0)
            continue
        length = _evaluate(arrays, table, row, steps, stack, buffer)
        if length < 0:
            ids[row] = UNBOUND if length == -FAILED else UNKNOWN_RESULT
            continue
        end = _write_term(arrays, buffer, length, stack[0, _TAGGED], is_iri, lines, starts[count])
        if not _is_text_of(arrays, ids[row], lines, starts[count], end):
            lines[end], rows[count], starts[count + 1], count = _LINE_BREAK, row, end + 1, count + 1
    return ids, rows[:count], lines, starts[: count + 1]
