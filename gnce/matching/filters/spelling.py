"""Reading a term's spelling in a kernel. `text` and `offsets` are a Dictionary's, which is slower to pass whole."""

import numpy as np

from gnce.graph.compiling import Array, as_int64, inline
from gnce.rdf.values.value import BLANK, IRI, LANGUAGE_STRING, OTHER, STRING

TYPED = OTHER
"""The form of any literal with a datatype. The other forms are BLANK, IRI, STRING and LANGUAGE_STRING."""
FAILED, UNREAD = OTHER + 1, OTHER + 2
"""In place of a form: an unbound variable or an error; and a term that is left to scalar code."""
FORMS = UNREAD + 1

QUOTE, BACKSLASH, _OPENING, _CLOSING = b'"\\<>'
_LONGEST = 4_096  # Scalar code reads a longer term once, however many rows have it.


@inline
def byte_at(text: Array, position: int) -> int:
    """An unsigned index spares numba's test for a negative one."""
    return as_int64(text[np.uint64(position)])


@inline
def locate(text: Array, offsets: Array, term: int) -> tuple[int, int, int]:
    """A term's form, and the start and the end of its spelling."""
    if term < 0:
        return FAILED, 0, 0
    if term >= len(offsets) - 1:
        return UNREAD, 0, 0
    start, end = offsets[np.uint64(term)], offsets[np.uint64(term + 1)]
    if end == start or end - start > _LONGEST:
        return UNREAD, 0, 0
    first = byte_at(text, start)
    if first != QUOTE:
        return IRI if first == _OPENING else BLANK, start, end
    last = byte_at(text, end - 1)
    return STRING if last == QUOTE else TYPED if last == _CLOSING else LANGUAGE_STRING, start, end


@inline
def lexical_end(text: Array, form: int, start: int, end: int) -> int:
    """The place of an IRI's or a literal's closing mark. Its text begins at start + 1."""
    if form == TYPED:
        place = start + 1
        while byte_at(text, place) != QUOTE:
            place += 2 if byte_at(text, place) == BACKSLASH else 1
        return place
    place = end - 1
    while form == LANGUAGE_STRING and byte_at(text, place) != QUOTE:
        place -= 1
    return place


@inline
def has_escape(text: Array, start: int, end: int) -> bool:
    found = False
    for position in range(start, end):
        found |= text[np.uint64(position)] == BACKSLASH
    return found


@inline
def form_as_string(form: int, is_str: bool) -> int:
    """The form of STR(?x) or ?x as an argument that has to be a string: STRING, LANGUAGE_STRING, FAILED or UNREAD."""
    if form == BLANK or (not is_str and form in (IRI, TYPED)):
        return FAILED
    return STRING if is_str and form < FAILED else form
