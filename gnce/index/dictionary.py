"""The dictionary encoding: terms to ids through a memory-mapped hash table, and ids back to terms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gnce.errors import QueryError
from gnce.index.arrays import frozen
from gnce.index.hashing import mix
from gnce.jit.compiling import accessor, array_accessor, inline, kernel, loop
from gnce.jit.intrinsics import prefetch
from gnce.numeric import Array

UNKNOWN = np.iinfo(np.int32).max
"""The id of a term that the graph lacks."""

_LINE_BREAK, _QUESTION_MARK, _UNDERSCORE = b"\n?_"
_NAME_START, _NAME_LENGTH = range(2)
_AHEAD = 8
"""The lookups between two stages of `find_terms`. More hide longer waits for memory."""


class Dictionary(NamedTuple):
    text: Array
    """uint8: every term's UTF-8, in the order of the ids."""
    offsets: Array
    """int64: term i is text[offsets[i]:offsets[i + 1]]. It is empty once the term has left the graph."""
    slots: Array
    """int32, a power of two long: id + 1 by hash of the text, with linear probing; 0 where free."""


def dictionary_of(terms: Sequence[str]) -> Dictionary:
    """Build a dictionary in memory, in which each term's id is its position in `terms`."""
    encoded = [term.encode() for term in terms]
    text, offsets = np.frombuffer(b"".join(encoded), np.uint8), frozen(np.cumsum([0, *map(len, encoded)]))
    slots = np.zeros(2 << len(terms).bit_length(), np.int32)
    fill_slots(text, offsets, slots)
    return Dictionary(text, offsets, frozen(slots))


@array_accessor
def as_dictionary(arrays: tuple[Array, ...]) -> Dictionary:
    """Undo `tuple(dictionary)`. Python passes a plain tuple to a kernel about 0.3 µs sooner than a named one."""
    return Dictionary(arrays[0], arrays[1], arrays[2])


@accessor
def dictionary_size(dictionary: Dictionary) -> int:
    """Return the number of term ids, including those of terms that have left the graph."""
    return len(dictionary.offsets) - 1


@array_accessor
def term_bytes(dictionary: Dictionary) -> Array:
    """Return the uint8 array into which `term_span` points."""
    return dictionary.text


@accessor
def term_span(dictionary: Dictionary, term: int) -> tuple[int, int]:
    """Return where a term's UTF-8 starts and ends in `term_bytes`. It is empty once the term has left the graph."""
    return dictionary.offsets[np.uint64(term)], dictionary.offsets[np.uint64(term + 1)]


@inline
def prefetch_span(dictionary: Dictionary, term: int) -> None:
    """Start to load what `term_span` reads. The term may lie outside the dictionary."""
    prefetch(dictionary.offsets, term)


def term_text(dictionary: Dictionary, term: int) -> str:
    """Return a term in N-Triples syntax, or "" if it has left the graph."""
    return dictionary.text[dictionary.offsets[term] : dictionary.offsets[term + 1]].tobytes().decode()


def term_reader(dictionary: Dictionary) -> Callable[[int], str]:
    """Return `term_text` for one dictionary, in a form that is quicker for many calls."""
    text, offset = dictionary.text.data, dictionary.offsets.item
    return lambda term: str(text[offset(term) : offset(term + 1)], "utf-8")


def atom_texts(dictionary: Dictionary, patterns: Array) -> list[str]:
    """Return the text of each atom of the patterns, with the variables named ?v0, ?v1 and so on."""
    return [f"?v{-1 - atom}" if atom < 0 else term_text(dictionary, atom) for atom in patterns.ravel().tolist()]


def pack_atoms(atoms: list[str]) -> bytes:
    """Return the atoms as `encode_atoms` takes them: in UTF-8, each ended by a line break, which none can hold."""
    try:
        return ("\n".join(atoms) + "\n").encode() if atoms else b""
    except UnicodeEncodeError as error:
        bad = error.object[error.start]
        raise QueryError(f"The query holds {bad!r}, which is not a character. Send it as UTF-8.") from None


@inline
def is_blank_node(dictionary: Dictionary, term: int) -> bool:
    """Return whether the term's text starts with an underscore."""
    return dictionary.text[dictionary.offsets[term]] == _UNDERSCORE


@inline
def _hash_text(text: Array, start: int, end: int) -> int:
    """Hash the bytes text[start:end], as state = 33 * state + byte, mixed with the length."""
    state = 0
    for position in range(start, end):
        state = state * 33 + text[np.uint64(position)]
    return mix(end - start, state)


@inline
def same_text(first: Array, first_start: int, second: Array, second_start: int, length: int) -> bool:
    """Return whether two byte arrays agree on `length` bytes from their starts. With no early exit, it vectorises."""
    difference = 0
    for step in range(length):
        difference |= first[np.uint64(first_start + step)] ^ second[np.uint64(second_start + step)]
    return difference == 0


@kernel
def fill_slots(text: Array, offsets: Array, slots: Array) -> None:
    """Write the hash table of a `Dictionary` with this text and these offsets into `slots`, which starts as all 0."""
    for term in range(len(offsets) - 1):
        if offsets[term + 1] > offsets[term]:
            slot = _hash_text(text, offsets[term], offsets[term + 1]) & (len(slots) - 1)
            while slots[slot] != 0:
                slot = (slot + 1) & (len(slots) - 1)
            slots[slot] = term + 1


@inline
def _find_term(dictionary: Dictionary, text: Array, start: int, end: int) -> int:
    """Return the id of the term whose UTF-8 is text[start:end], or UNKNOWN."""
    return _probe(dictionary, _hash_text(text, start, end) & (len(dictionary.slots) - 1), text, start, end)


@loop
def _probe(dictionary: Dictionary, slot: int, text: Array, start: int, end: int) -> int:
    """Do what `_find_term` does, by linear probing from the text's own slot."""
    slots, offsets = dictionary.slots, dictionary.offsets
    while slots[slot] != 0:
        term = slots[slot] - 1
        is_as_long = offsets[term + 1] - offsets[term] == end - start
        if is_as_long and same_text(dictionary.text, offsets[term], text, start, end - start):
            return term
        slot = (slot + 1) & (len(slots) - 1)
    return UNKNOWN


@kernel
def _find_packed(text: Array, offsets: Array, slots: Array, packed: bytes) -> int:
    """Return the id of one packed atom, or UNKNOWN. Three arrays pass into a kernel quicker than a tuple of them."""
    return _find_term(Dictionary(text, offsets, slots), np.frombuffer(packed, np.uint8), 0, len(packed) - 1)


@kernel
def find_terms(arrays: tuple[Array, ...], lines: Array, starts: Array) -> Array:
    """Return the int32 id, or UNKNOWN, of each text lines[starts[k]:starts[k + 1] - 1].

    A lookup reads a slot, an offset and a text in turn. Each is prefetched a stage earlier, so that the waits overlap.
    """
    dictionary, count = as_dictionary(arrays), len(starts) - 1
    slots, offsets, last = dictionary.slots, dictionary.offsets, len(dictionary.slots) - 1
    ids, homes = np.empty(count, np.int32), np.empty(count, np.int64)
    for line in range(-3 * _AHEAD, count):
        if line + 3 * _AHEAD < count:
            homes[line + 3 * _AHEAD] = (
                _hash_text(lines, starts[line + 3 * _AHEAD], starts[line + 3 * _AHEAD + 1] - 1) & last
            )
            prefetch(slots, homes[line + 3 * _AHEAD])
        if 0 <= line + 2 * _AHEAD < count:
            for step in range(3):
                prefetch(offsets, slots[homes[line + 2 * _AHEAD] + step & last])
        if 0 <= line + _AHEAD < count:
            prefetch(dictionary.text, offsets[max(slots[homes[line + _AHEAD]] - 1, 0)])
        if line >= 0:
            ids[line] = _probe(dictionary, homes[line], lines, starts[line], starts[line + 1] - 1)
    return ids


def term_id(dictionary: Dictionary, term: str) -> int:
    """Return a term's id, or UNKNOWN if the graph lacks it."""
    return _find_packed(*dictionary, pack_atoms([term]))


@kernel
def _encode(dictionary: Dictionary, text: Array) -> Array:
    """Do what `encode_atoms` does, on the packed atoms as a uint8 array."""
    count = 0
    for position in range(len(text)):
        count += text[position] == _LINE_BREAK
    atoms = np.empty(count, np.int32)
    names = np.empty((count, 2), np.int64)  # Each variable's name, as a slice of the text.
    variables = start = 0
    for atom in range(count):
        end = start
        while text[end] != _LINE_BREAK:
            end += 1
        if text[start] == _QUESTION_MARK:
            names[variables, _NAME_START], names[variables, _NAME_LENGTH] = start, end - start
            variable = 0
            while names[variable, _NAME_LENGTH] != end - start or not same_text(
                text, names[variable, _NAME_START], text, start, end - start
            ):
                variable += 1
            variables = max(variables, variable + 1)
            atoms[atom] = -1 - variable
        else:
            atoms[atom] = _find_term(dictionary, text, start, end)
        start = end + 1
    return atoms.reshape(count // 3, 3)


@kernel
def encode_atoms(dictionary: Dictionary, packed: bytes) -> Array:
    """Return one query's atoms, from `pack_atoms`, as int32 (patterns, 3).

    A term that the graph lacks becomes UNKNOWN. Variables are numbered in the order of their first appearance.
    """
    return _encode(dictionary, np.frombuffer(packed, np.uint8))


@kernel
def _encode_each(dictionary: Dictionary, packed: bytes, text_offsets: Array, offsets: Array) -> Array:
    """Return the patterns of many queries, end to end, as int32 (patterns, 3).

    Query i is packed[text_offsets[i]:text_offsets[i + 1]], and becomes the rows [offsets[i], offsets[i + 1]).
    """
    text, atoms = np.frombuffer(packed, np.uint8), np.empty(3 * offsets[-1], np.int32)
    for query in range(len(offsets) - 1):
        for place, atom in enumerate(_encode(dictionary, text[text_offsets[query] : text_offsets[query + 1]]).flat):
            atoms[3 * offsets[query] + place] = atom
    return atoms.reshape(offsets[-1], 3)


def encode_queries(dictionary: Dictionary, queries: Sequence[list[str]]) -> tuple[Array, Array]:
    """Encode queries that are given as their atoms. Query i of the result is patterns[offsets[i]:offsets[i + 1]]."""
    packed = list(map(pack_atoms, queries))
    offsets = np.cumsum([0, *(len(atoms) // 3 for atoms in queries)])
    return _encode_each(dictionary, b"".join(packed), np.cumsum([0, *map(len, packed)]), offsets), offsets


@inline
def has_unknown(patterns: Array) -> bool:
    """Return whether any atom of the patterns is UNKNOWN."""
    found = False
    for pattern in range(len(patterns)):
        for position in range(3):
            found |= patterns[pattern, position] == UNKNOWN
    return found
