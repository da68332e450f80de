"""The terms of one evaluation: those of the graph, and those that the query names or computes."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gnce.execute.filters.computed_terms import Arrays, ComputedTerms
from gnce.index.dictionary import UNKNOWN, Dictionary, dictionary_size, find_terms, pack_atoms, term_id, term_reader
from gnce.metering import Meter
from gnce.numeric import Array
from gnce.rdf.values.equalities import canonical_literal
from gnce.rdf.values.value import Value, value_of
from gnce.sparql.expressions.context import Context

UNBOUND = -1
CALL_WORK = 1_000
"""The fixed work of one call of a kernel, with the Python around it."""
VALUE_WORK = 1_000
"""The work of parsing one term in Python."""
_LINE_WORK, _BYTE_WORK, _ESCAPE_WORK = 45, 1.0, 200
"""The work of finding the id of one text, of each of its bytes, and of resolving one escape in Python."""
_PARSING_COPIES = 12
"""The bytes for each character while a text is parsed: it is copied a few times, at up to four bytes each."""
_FEW_TEXTS = 8
"""Up to so many texts are looked up one by one. That is slower for each, but has no fixed cost."""
_MAX_CACHED_BYTES, _VALUE_BYTES = 1 << 25, 250
"""The cache of parsed values is emptied at this size, with so many bytes for each beside its text.

A larger one parses less often, but costs memory.
"""


class Terms:
    """Maps N-Triples text to ids and back. Terms that the graph lacks get new ids, from `term_count` up.

    So two ids are equal if and only if their terms are. `equal_literals` holds the graph's rules for literals that
    count as the same term (see `gnce.rdf.values.equalities`). All the query's expressions charge `meter`.
    """

    def __init__(self, dictionary: Dictionary, equal_literals: Sequence[str] = (), meter: Meter | None = None) -> None:
        self.dictionary, self.equal_literals = dictionary, equal_literals
        self.arrays: Arrays = (*tuple(dictionary), ComputedTerms.text, ComputedTerms.offsets)
        """All the terms, as kernels take them. Read it anew for each call, since a new term may replace it."""
        self.term_count = dictionary_size(dictionary)
        self.meter = meter or Meter()
        self._computed = ComputedTerms()
        self._ids: dict[str, int] = {}
        self._values: dict[int, Value] = {}
        self._cached_bytes = self._held_bytes = 0

    @cached_property
    def context(self) -> Context:
        return Context(self.meter)

    @cached_property
    def _read_text(self) -> Callable[[int], str]:
        return term_reader(self.dictionary)

    def id_of(self, text: str) -> int:
        """Return the id of a term that the query names. That is not charged as work, since parsing it took longer."""
        if (term := self._ids.get(text)) is None:
            term = term_id(self.dictionary, canonical_literal(text, self.equal_literals))
            if term == UNKNOWN:
                lines, starts = _as_lines([text])
                term = self._add(lines, starts, np.array([UNKNOWN], np.int32)).item()
            self._ids[text] = term
        return term

    def ids_of(self, texts: Sequence[str]) -> list[int]:
        """Like `id_of`, for many terms."""
        if len(texts) <= _FEW_TEXTS:
            return list(map(self.id_of, texts))
        return self._ids_of_texts(texts).tolist()

    def ids_of_results(self, texts: Sequence[str | None]) -> Array:
        """Return the int32 ids of computed terms, with UNBOUND for None."""
        bound = [text for text in texts if text is not None]
        size = sum(map(len, bound))
        self.meter.spend(4 * CALL_WORK + (100 + VALUE_WORK * bool(self.equal_literals)) * len(bound) + 2 * size)
        self.meter.require_room(3 * size)
        if len(bound) == len(texts):
            return self._ids_of_texts(bound)
        ids = np.full(len(texts), UNBOUND, np.int32)
        ids[[text is not None for text in texts]] = self._ids_of_texts(bound)
        return ids

    def ids_of_lines(self, lines: Array, starts: Array) -> Array:
        """Return the int32 ids of terms that a kernel wrote, and that `equal_literals` would not change.

        Term k is lines[starts[k]:starts[k + 1] - 1], in uint8 and int64 arrays.
        """
        self.meter.spend(2 * CALL_WORK + _LINE_WORK * len(starts) + _BYTE_WORK * int(starts[-1]))
        return self._add(lines, starts, find_terms(self.arrays, lines, starts))

    def _ids_of_texts(self, texts: Sequence[str]) -> Array:
        lines = canonical = _as_lines(texts)
        if self.equal_literals:
            canonical = _as_lines([canonical_literal(text, self.equal_literals) for text in texts])
        return self._add(*lines, find_terms(self.arrays, *canonical))

    def _add(self, lines: Array, starts: Array, ids: Array) -> Array:
        computed = self._computed
        try:
            computed.add(lines, starts, ids, self.term_count, self.meter)
        finally:
            self.arrays = (*self.arrays[:-2], computed.text, computed.offsets)
        return ids

    def text(self, term: int) -> str:
        if term < self.term_count:
            return self._read_text(term)
        offset, place = self._computed.offsets.item, term - self.term_count
        return self._computed.text[offset(place) : offset(place + 1)].tobytes().decode()

    def value(self, term: int) -> Value:
        """Parse a term. The caller charges VALUE_WORK, and this charges what a long text or an escape adds."""
        if (value := self._values.get(term)) is None:
            text = self.text(term)
            if len(text) > _VALUE_BYTES or "\\" in text:
                self.meter.require_room(_PARSING_COPIES * len(text))
                self.meter.spend(2 * len(text) + _ESCAPE_WORK * text.count("\\"))
            if self._cached_bytes > _MAX_CACHED_BYTES:
                self._values, self._cached_bytes = {}, 0
            self._cached_bytes += _VALUE_BYTES + len(text)
            if self._cached_bytes > self._held_bytes:
                self.meter.hold(2 * self._cached_bytes - self._held_bytes)
                self._held_bytes = 2 * self._cached_bytes
            value = self._values[term] = value_of(text)
        return value


def _as_lines(texts: Sequence[str]) -> tuple[Array, Array]:
    """Return the texts as `Terms.ids_of_lines` takes them."""
    lines = np.frombuffer(bytearray(pack_atoms(list(texts))), np.uint8)
    if len(texts) == 1:
        return lines, np.array([0, len(lines)])
    starts = np.zeros(len(texts) + 1, np.int64)
    starts[1:] = (lines == ord("\n")).nonzero()[0] + 1
    return lines, starts
