"""Small sketches of each predicate's objects, from which a filter's selectivity is estimated.

value samples  objects at evenly spaced quantiles. Numbers, dates and truth values are kept. Of any other literal
               only the length, language and datatype are, and of an IRI its namespace and length.
trigrams       for each hash bucket of three bytes, the share of the objects that have one in their lower-case text.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnce.index.hashing import mix
from gnce.jit.compiling import kernel
from gnce.numeric import Array
from gnce.rdf.terms import iri, literal
from gnce.rdf.values.comparing import sort_key
from gnce.rdf.values.value import BLANK, IRI, LANGUAGE_STRING, OTHER, STRING, Value, term_of, value_of

_BUCKETS = 2048
"""The buckets of trigrams, at a byte each before compression. More of them collide less. Stored sketches rest on it."""
MASK, START, END = "\ue000", "\x02", "\x03"
"""The character that replaces one that is not kept, and the marks of a text's start and end."""
_LONGEST = 256
"""The longest masked text. Trigrams come from four times as much. More suits long literals, and costs time."""
_LEVELS_A_DOUBLING = 2
"""The resolution of a bucket's share. A finer one is more precise, and compresses worse. Stored sketches rest on it."""
_NUMBER_OR_DATE = re.compile(r"[+-]?[0-9]{1,4}(\.[0-9]{1,4})?|[0-9]{4}-[0-9]{2}-[0-9]{2}[0-9T:.+Z-]*")
_NAMESPACE = re.compile(r"[^:/]*://[^/]*/([^/#]*[/#])?|[^:/]*:|")


class Sketch(NamedTuple):
    value_samples: list[str]
    """The value samples, as terms."""
    trigrams: Array
    """uint8 (_BUCKETS,): 1 - _LEVELS_A_DOUBLING * log2(share), or 0 for no object. It is empty where not kept."""


def _masked(text: str) -> str:
    return MASK * min(len(text), _LONGEST)


def _value_sample(value: Value, is_shared: bool) -> str:
    """Return an object with its text masked. An IRI keeps its namespace only if another object has it too."""
    if value.kind == BLANK:
        return "_:b"
    if value.kind == IRI:
        kept = _namespace(value) if is_shared else ""
        return iri(kept + _masked(value.data[len(kept) :]))
    if value.kind not in (STRING, LANGUAGE_STRING, OTHER) or _NUMBER_OR_DATE.fullmatch(value.lexical):
        return term_of(value)
    if value.kind == LANGUAGE_STRING:
        return literal(_masked(value.lexical), language=value.tag)
    return literal(_masked(value.lexical), datatype=value.datatype)


def _namespace(value: Value) -> str:
    return _NAMESPACE.match(value.data)[0] if value.kind == IRI else ""  # type: ignore[index]


@kernel
def _count_trigrams(text: Array, offsets: Array) -> Array:
    """Return int64 (_BUCKETS,): how many texts have three consecutive bytes that hash to each bucket.

    Text i is the bytes text[offsets[i]:offsets[i + 1]].
    """
    counts, last_seen = np.zeros(_BUCKETS, np.int64), np.full(_BUCKETS, -1)
    for number in range(len(offsets) - 1):
        for start in range(offsets[number], offsets[number + 1] - 2):
            bucket = mix(mix(text[start], text[start + 1]), text[start + 2]) % _BUCKETS
            counts[bucket] += last_seen[bucket] != number
            last_seen[bucket] = number
    return counts


def _trigram_counts(texts: Sequence[str]) -> Array:
    encoded = [text.lower().encode(errors="replace") for text in texts]
    return _count_trigrams(np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)]))


def sketch_of(objects: Sequence[str], samples: int) -> Sketch:
    """Return a sketch with up to `samples` value samples, from the objects of a fair sample of a predicate's
    triples.
    """
    known = {term: value_of(term) for term in objects}
    values, count = sorted(map(known.__getitem__, objects), key=sort_key), min(samples, len(objects))
    namespaces = Counter(map(_namespace, known.values()))
    chosen = [values[(2 * step + 1) * len(values) // (2 * count)] for step in range(count)]
    counts = _trigram_counts([START + value.lexical[: 4 * _LONGEST] + END for value in values])
    levels = np.where(counts, 1 + np.round(_LEVELS_A_DOUBLING * np.log2(len(values) / np.maximum(counts, 1))), 0)
    return Sketch(
        [_value_sample(value, namespaces[_namespace(value)] > 1) for value in chosen], levels.astype(np.uint8)
    )


def share_with(sketch: Sketch, needle: str) -> float | None:
    """Estimate the share of the objects that hold a text, which may have START or END. None if the sketch
    cannot tell.
    """
    levels = sketch.trigrams[_trigram_counts([needle]) > 0] if len(sketch.trigrams) else ()
    if not len(levels):
        return None
    if not min(levels):
        return 0.0
    shares = np.sort(0.5 ** ((np.array(levels) - 1.0) / _LEVELS_A_DOUBLING))
    # The trigrams of a word mostly go together, so those after the rarest count for ever less.
    return math.prod(float(share) ** (0.3**rank) for rank, share in enumerate(shares[:4]))
