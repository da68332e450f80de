"""Small sketches of each predicate's objects, from which a filter's selectivity is judged.

stand-ins  objects at even steps through their order. Numbers, dates and truth values are kept. Of any other
           literal only the length, language and datatype are, and of an IRI its namespace and length.
trigrams   for each of BUCKETS hashes of three bytes, how many of the objects have one in their lower-case text.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnce.index.hashing import mix
from gnce.jit.compiling import kernel
from gnce.numeric import Array
from gnce.rdf.terms import iri, literal
from gnce.rdf.values.comparing import sort_key
from gnce.rdf.values.value import BLANK, IRI, LANGUAGE_STRING, OTHER, STRING, Value, spell_value, value_of

BUCKETS = 2048
MASK, START, END = "\ue000", "\x02", "\x03"
"""What stands for a character that is not kept, and the marks of a text's ends."""
_LONGEST = 256
_LEVELS_A_DOUBLING = 2
_NUMBER_OR_DATE = re.compile(r"[+-]?[0-9]{1,4}(\.[0-9]{1,4})?|[0-9]{4}-[0-9]{2}-[0-9]{2}[0-9T:.+Z-]*")
_NAMESPACE = re.compile(r"[^:/]*://[^/]*/([^/#]*[/#])?|[^:/]*:|")


class Sketch(NamedTuple):
    stand_ins: list[str]
    trigrams: Array
    """uint8 (BUCKETS,): each bucket's share of the objects, in steps of its logarithm. It is empty where not kept."""


def _masked(text: str) -> str:
    return MASK * min(len(text), _LONGEST)


def _stand_in(value: Value, is_shared: bool) -> str:
    """An IRI's namespace is kept only if another of the objects has it too."""
    if value.kind == BLANK:
        return "_:b"
    if value.kind == IRI:
        kept = _namespace(value) if is_shared else ""
        return iri(kept + _masked(value.data[len(kept) :]))
    if value.kind not in (STRING, LANGUAGE_STRING, OTHER) or _NUMBER_OR_DATE.fullmatch(value.lexical):
        return spell_value(value)
    if value.kind == LANGUAGE_STRING:
        return literal(_masked(value.lexical), language=value.tag)
    return literal(_masked(value.lexical), datatype=value.datatype)


def _namespace(value: Value) -> str:
    return _NAMESPACE.match(value.data)[0] if value.kind == IRI else ""  # type: ignore[index]


@kernel
def _count_trigrams(text: Array, offsets: Array) -> Array:
    counts, last_seen = np.zeros(BUCKETS, np.int64), np.full(BUCKETS, -1)
    for number in range(len(offsets) - 1):
        for start in range(offsets[number], offsets[number + 1] - 2):
            bucket = mix(mix(text[start], text[start + 1]), text[start + 2]) % BUCKETS
            counts[bucket] += last_seen[bucket] != number
            last_seen[bucket] = number
    return counts


def _trigram_counts(texts: Sequence[str]) -> Array:
    encoded = [text.lower().encode(errors="replace") for text in texts]
    return _count_trigrams(np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)]))


def sketch_of(objects: Sequence[str], stand_ins: int) -> Sketch:
    """From the objects of a fair sample of a predicate's triples."""
    known = {term: value_of(term) for term in objects}
    values, count = sorted(map(known.__getitem__, objects), key=sort_key), min(stand_ins, len(objects))
    namespaces = dict[str, int]()
    for namespace in map(_namespace, known.values()):
        namespaces[namespace] = namespaces.get(namespace, 0) + 1
    chosen = [values[(2 * step + 1) * len(values) // (2 * count)] for step in range(count)]
    counts = _trigram_counts([START + value.lexical[: 4 * _LONGEST] + END for value in values])
    levels = np.where(counts, 1 + np.round(_LEVELS_A_DOUBLING * np.log2(len(values) / np.maximum(counts, 1))), 0)
    return Sketch([_stand_in(value, namespaces[_namespace(value)] > 1) for value in chosen], levels.astype(np.uint8))


def share_with(sketch: Sketch, needle: str) -> float | None:
    """About how many of the objects hold the text, which may have START or END. None if the sketch cannot tell."""
    levels = sketch.trigrams[_trigram_counts([needle]) > 0] if len(sketch.trigrams) else ()
    if not len(levels):
        return None
    if not min(levels):
        return 0.0
    shares = np.sort(0.5 ** ((np.array(levels) - 1.0) / _LEVELS_A_DOUBLING))
    # The trigrams of a word mostly go together, so those after the rarest count for ever less.
    return math.prod(float(share) ** (0.3**rank) for rank, share in enumerate(shares[:4]))
