"""Tests that need only ids and the forms of terms. Each kernel gives a uint8 verdict for each row of a table."""

import numpy as np

from gnce.graph.compiling import Array, inline, kernel
from gnce.graph.searching import bisect
from gnce.matching.filters.spelling import QUOTE, TYPED, UNREAD, byte_at, locate
from gnce.matching.filters.verdicts import ERROR, FALSE, TRUE, UNSURE
from gnce.rdf.values.value import IRI, LANGUAGE_STRING, STRING


@kernel
def judge_forms(text: Array, offsets: Array, table: Array, column: int, by_form: bytes) -> Array:
    verdicts = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        verdicts[row] = by_form[locate(text, offsets, table[row, column])[0]]
    return verdicts


@kernel
def judge_members(text: Array, offsets: Array, table: Array, column: int, members: Array, has_string: bool) -> Array:
    """?x IN a list of IRIs and strings, as ascending int64 ids. A simple string and a typed literal may give an error."""
    verdicts = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        term = table[row, column]
        place = bisect(members, 0, len(members), term) if len(members) > 1 else 0
        if place < len(members) and members[place] == term:
            verdicts[row] = TRUE
        elif has_string and locate(text, offsets, term)[0] in (TYPED, UNREAD):
            verdicts[row] = UNSURE
        else:
            verdicts[row] = ERROR if term < 0 else FALSE
    return verdicts


@inline
def _ids_decide(text: Array, offsets: Array, first: int, second: int) -> bool:
    """Whether two terms are equal just if they are the same."""
    form = locate(text, offsets, first)[0]
    if form <= IRI or form == LANGUAGE_STRING:
        return True
    other = locate(text, offsets, second)[0]
    return other <= IRI or other == LANGUAGE_STRING or form == other == STRING


@kernel
def judge_equality(
    text: Array, offsets: Array, table: Array, left: int, right: int, first_node: int, nodes_end: int
) -> Array:
    """?a = ?b. The ids from `first_node` to before `nodes_end` are known to be equal only to themselves."""
    verdicts = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        first, second = table[row, np.uint64(left)], table[row, np.uint64(right)]
        if first | second < 0:
            verdicts[row] = ERROR
        elif first_node <= first < nodes_end or _ids_decide(text, offsets, first, second):
            verdicts[row] = TRUE if first == second else FALSE
        else:
            verdicts[row] = UNSURE
    return verdicts


@kernel
def literals_end(text: Array, offsets: Array) -> int:
    """The id after the last literal's. Ids are given out in the order of the spellings, so literals tend to be first."""
    end = len(offsets) - 1
    while end > 0 and (offsets[end - 1] == offsets[end] or byte_at(text, offsets[end - 1]) != QUOTE):
        end -= 1
    return end
