"""The terms of one evaluation: the graph's, and those that the query names or computes."""

from collections.abc import Sequence

from gnce.errors import QueryError
from gnce.index.dictionary import UNKNOWN, Dictionary, term_id
from gnce.rdf.values.equalities import respelled
from gnce.rdf.values.value import Value, spell_value, value_of
from gnce.sparql.expressions.context import Context

UNBOUND = -1
MAX_NEW_TEXT = 1 << 29
"""The characters of all the terms that an evaluation adds."""
_MAX_KEPT_VALUES = 1 << 17


class Terms:
    """A term that the graph lacks gets an id from `term_count` up. So two ids are equal just if their terms are."""

    def __init__(self, dictionary: Dictionary, equal_literals: Sequence[str] = ()) -> None:
        self.dictionary, self._equal_literals = dictionary, equal_literals
        self.term_count = len(dictionary.offsets) - 1
        self.context = Context()
        self._ids: dict[str, int] = {}
        self._new_texts: list[str] = []
        self._new_length = 0
        self._values: dict[int, Value] = {}
        self._bytes = dictionary.text.data

    def id_of(self, text: str) -> int:
        if (term := self._ids.get(text)) is None:
            term = term_id(self.dictionary, respelled(text, self._equal_literals))
            term = self._ids[text] = self._add(text) if term == UNKNOWN else term
        return term

    def ids_of(self, texts: Sequence[str]) -> list[int]:
        return list(map(self.id_of, texts))

    def _add(self, text: str) -> int:
        self._new_length += len(text)
        if self._new_length > MAX_NEW_TEXT:
            raise too_much_text()
        self._new_texts.append(text)
        return self.term_count + len(self._new_texts) - 1

    def text(self, term: int) -> str:
        if term >= self.term_count:
            return self._new_texts[term - self.term_count]
        offsets = self.dictionary.offsets
        return str(self._bytes[offsets.item(term) : offsets.item(term + 1)], "utf-8")

    def value(self, term: int) -> Value:
        if (value := self._values.get(term)) is None:
            if len(self._values) >= _MAX_KEPT_VALUES:
                self._values.clear()
            value = self._values[term] = value_of(self.text(term))
        return value

    def id_of_value(self, value: Value) -> int:
        return self.id_of(spell_value(value))

    def ids_of_texts(self, texts: Sequence[str | None]) -> list[int]:
        """`ids_of`, with UNBOUND for None."""
        return [UNBOUND if text is None else self.id_of(text) for text in texts]


def too_much_text() -> QueryError:
    return QueryError(f"The query computes over {MAX_NEW_TEXT:,} characters of text. Build fewer or shorter strings.")
