"""The terms of one evaluation: those of the graph, and those that the query names or computes."""

from collections.abc import Sequence

from gnce.index.dictionary import UNKNOWN, Dictionary, dictionary_size, term_id, term_reader
from gnce.metering import Meter
from gnce.rdf.values.equalities import canonical_literal
from gnce.rdf.values.value import Value, term_of, value_of
from gnce.sparql.expressions.context import Context

UNBOUND = -1
VALUE_WORK = 1_000
"""The work of parsing one term in Python."""
_MAX_CACHED_VALUES = 1 << 17
"""The cache of parsed values is emptied at this size. A larger one parses less often, but costs memory."""


class Terms:
    """Maps N-Triples text to ids and back. Terms that the graph lacks get new ids, from `term_count` up.

    So two ids are equal if and only if their terms are. `equal_literals` holds the graph's rules for literals that
    count as the same term (see `gnce.rdf.values.equalities`).
    """

    def __init__(self, dictionary: Dictionary, equal_literals: Sequence[str] = (), meter: Meter | None = None) -> None:
        self.dictionary, self._equal_literals = dictionary, equal_literals
        self.arrays = tuple(dictionary)
        """The dictionary as kernels take it."""
        self.term_count = dictionary_size(dictionary)
        self.meter = meter or Meter()
        """What all the expressions of the query charge."""
        self.context = Context(self.meter)
        self._ids: dict[str, int] = {}
        self._new_texts: list[str] = []
        self._values: dict[int, Value] = {}
        self._read_text = term_reader(dictionary)

    def id_of(self, text: str) -> int:
        if (term := self._ids.get(text)) is None:
            term = term_id(self.dictionary, canonical_literal(text, self._equal_literals))
            term = self._ids[text] = self._add(text) if term == UNKNOWN else term
        return term

    def ids_of(self, texts: Sequence[str]) -> list[int]:
        return list(map(self.id_of, texts))

    def _add(self, text: str) -> int:
        self.meter.hold(len(text) + 100)
        self._new_texts.append(text)
        return self.term_count + len(self._new_texts) - 1

    def text(self, term: int) -> str:
        if term >= self.term_count:
            return self._new_texts[term - self.term_count]
        return self._read_text(term)

    def value(self, term: int) -> Value:
        if (value := self._values.get(term)) is None:
            if len(self._values) >= _MAX_CACHED_VALUES:
                self._values.clear()
            value = self._values[term] = value_of(self.text(term))
        return value

    def id_of_value(self, value: Value) -> int:
        return self.id_of(term_of(value))

    def ids_of_texts(self, texts: Sequence[str | None]) -> list[int]:
        """Like `ids_of`, but None gives UNBOUND."""
        return [UNBOUND if text is None else self.id_of(text) for text in texts]
