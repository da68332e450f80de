"""Write a graph's arrays from streams of sorted batches, so that memory does not grow with the graph."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gnce.graph.arrays import array_file, create_array
from gnce.graph.compiling import Array
from gnce.graph.dictionary import Dictionary, fill_slots
from gnce.graph.index import Index
from gnce.graph.statistics import PREDICATE_ROW, Degrees, Statistics

_BLOCK = 1 << 20


def _accumulate(counts: Array) -> None:
    """In blocks, since numpy would copy the whole array."""
    for first in range(0, len(counts), _BLOCK):
        counts[first : first + _BLOCK] = np.cumsum(counts[first : first + _BLOCK]) + (counts[first - 1] if first else 0)


def write_dictionary(folder: Path, terms: int, text_bytes: int, batches: Iterable[tuple[Array, Array, Array]]) -> None:
    """Each batch is (ids, lengths, their UTF-8 end to end), ascending by id. Ids may be missing."""
    text = create_array(folder, Dictionary, "text", np.uint8, (text_bytes,))
    offsets = create_array(folder, Dictionary, "offsets", np.int64, (terms + 1,))
    written = 0
    for ids, lengths, data in batches:
        offsets[ids + 1] = lengths
        text[written : written + len(data)] = data
        written += len(data)
    _accumulate(offsets)
    slots = create_array(folder, Dictionary, "slots", np.int32, (1 << (3 * terms // 2 + 1).bit_length(),))
    fill_slots(text, offsets, slots)


def write_rows(
    folder: Path,
    kind: type[Index] | type[Degrees],
    terms: int,
    row_count: int,
    batches: Iterable[tuple[Array, Array, Array]],
) -> None:
    """Each batch is (orders, first columns, rows), ascending by the three together."""
    orders = 4 if kind is Index else 2
    rows = create_array(folder, kind, "rows", np.int64, (row_count,))
    offsets = create_array(folder, kind, "offsets", np.int64, (orders, terms + 1)).reshape(-1)
    written = 0
    for order, first, row in batches:
        places, counts = np.unique(order.astype(np.int64) * (terms + 1) + first + 1, return_counts=True)
        offsets[places] += counts
        rows[written : written + len(row)] = row
        written += len(row)
    _accumulate(offsets)


def write_statistics(
    folder: Path,
    terms: int,
    batches: Iterable[tuple[Array, Array]],
    predicate_ids: Array,
    predicates: Array,
    hubs: Array,
) -> None:
    """Each batch is (ids, their occurrences and degrees). `predicates` and `hubs` begin with the whole graph's."""
    table = create_array(folder, Statistics, "terms", np.int64, (terms, 4))
    for ids, counts in batches:
        table[ids, :PREDICATE_ROW] = counts
    table[predicate_ids, PREDICATE_ROW] = np.arange(len(predicate_ids)) + 2
    for field, array in (("predicates", predicates.astype(np.float64)), ("hubs", hubs.astype(np.int64))):
        np.save(folder / array_file(Statistics, field), np.concatenate([np.zeros_like(array[:1]), array]))
