"""Triples as text, in blocks that hold each term once. Sorting, comparing and shuffling then work on integers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnce.index.hashing import mix
from gnce.index.sorting import grouped, paired, run_starts, sorting_order
from gnce.jit.compiling import as_int64, kernel
from gnce.numeric import Array

POSITIONS = ("subject", "predicate", "object")
TEXT = pa.large_string()

_FNV_BASIS, _FNV_PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def text_bytes(texts: pa.Array) -> tuple[Array, Array]:
    """Return the UTF-8 of all the texts, end to end, and the offsets (texts + 1,) into it. Both are read-only."""
    _, offsets, data = texts.cast(TEXT).buffers()
    ends = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    text, starts = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]], ends - ends[0]
    text.flags.writeable = starts.flags.writeable = False
    return text, starts


@kernel
def _hash_each(text: Array, offsets: Array, hashes: Array) -> None:
    """Write into hashes[i] the 64-bit FNV-1a hash of text[offsets[i]:offsets[i + 1]], passed through `mix`."""
    for term in range(len(hashes)):
        state = _FNV_BASIS
        for position in range(offsets[term], offsets[term + 1]):
            state = (state ^ text[np.uint64(position)]) * _FNV_PRIME
        hashes[term] = mix(0, as_int64(state))


def hash_texts(texts: pa.Array) -> Array:
    """Return each text's hash as uint64. A graph's stored signature rests on them."""
    hashes = np.empty(len(texts), np.uint64)
    _hash_each(*text_bytes(texts), hashes)
    return hashes


def joined_texts(arrays: Sequence[pa.Array]) -> tuple[pa.Array, list[Array]]:
    """Return the distinct texts of all the arrays, and the positions of each array's texts among them."""
    encoded = pa.concat_arrays([pa.array([], TEXT), *(array.cast(TEXT) for array in arrays)]).dictionary_encode()
    return encoded.dictionary, np.split(encoded.indices.to_numpy(), np.cumsum(list(map(len, arrays)))[:-1])


def _renumbered(places: Array, size: int) -> tuple[Array, Array]:
    """Return the distinct values of `places` in order, and each element's number among them."""
    used, numbers = np.sort(places, axis=None), np.empty(size, np.int32)
    used = used[run_starts(used)]
    numbers[used] = np.arange(len(used), dtype=np.int32)
    return used, numbers[places]


class Triples(NamedTuple):
    """A block of triples, dictionary-encoded by itself."""

    terms: pa.Array
    """The distinct terms, of which some may be unused."""
    places: Array
    """int32 (3, triples): the subjects, predicates and objects, as positions in `terms`."""

    @classmethod
    def from_tables(cls, tables: Sequence[pa.Table]) -> "Triples":
        """Join tables whose POSITIONS are dictionary-encoded, and hold no null."""
        chunks = [chunk for name in POSITIONS for table in tables for chunk in table[name].chunks]
        terms, numbers = joined_texts([chunk.dictionary for chunk in chunks])
        places = [own[chunk.indices.to_numpy()] for own, chunk in zip(numbers, chunks, strict=False)]
        return cls(terms, np.concatenate([np.empty(0, np.int32), *places]).reshape(3, -1))

    @classmethod
    def joined(cls, blocks: Sequence["Triples"]) -> "Triples":
        terms, numbers = joined_texts([block.terms for block in blocks])
        places = [own[block.places] for own, block in zip(numbers, blocks, strict=False)]
        return cls(terms, np.concatenate([np.empty((3, 0), np.int32), *places], axis=1))

    @property
    def size(self) -> int:
        return self.places.shape[1]

    def take(self, rows: Array | slice) -> "Triples":
        return Triples(self.terms, self.places[:, rows])

    def compacted(self) -> "Triples":
        """Return the block with no unused term."""
        used, places = _renumbered(self.places, len(self.terms))
        return Triples(self.terms.take(used), places)

    def by_subject(self, parts: int) -> Iterator[tuple[int, Array]]:
        """Hash-partition the rows by subject, and yield each part's. Equal triples of any blocks meet in one part."""
        return grouped((hash_texts(self.terms) % np.uint64(parts)).astype(np.int32)[self.places[0]])

    def equal_runs(self) -> tuple[Array, Array]:
        """Return an order of the rows in which equal triples are adjacent, and where in it each distinct one starts."""
        subjects, rest = self.places[0], paired(self.places[1], self.places[2])
        order = sorting_order(subjects, rest)
        return order, run_starts(subjects[order], rest[order])

    def has_blank_node(self) -> Array:
        return np.logical_or.reduce(np.asarray(pc.starts_with(self.terms, "_:"))[self.places])

    def checksum(self) -> int:
        """Return a sum of the triples' hashes modulo 2^64, so that those of several blocks add up in any order."""
        state = np.zeros(self.size, np.uint64)
        for hashes in hash_texts(self.terms)[self.places]:
            state = (state + hashes) * _SCRAMBLE
            state ^= state >> np.uint64(29)
        return int(state.sum())

    def to_table(self) -> pa.Table:
        columns = (_renumbered(places, len(self.terms)) for places in self.places)
        return pa.table(
            [pa.DictionaryArray.from_arrays(own, self.terms.take(used)) for used, own in columns], POSITIONS
        )
