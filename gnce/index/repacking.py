"""The migration of an index of format 1, which holds flat arrays, to compressed parts."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gnce.index.arrays import array_file, map_files
from gnce.index.dictionary import Dictionary
from gnce.index.orders import Index
from gnce.index.parts import PartWriter
from gnce.index.statistics import OCCURRENCES, PREDICATE_ROW, Degrees, Statistics
from gnce.numeric import Array
from gnce.storage.catalog import Catalog

ROWS_A_PART = 1 << 20
"""Larger parts mean fewer files, and more memory to pack and unpack each."""


def _row_ranges(arrays: Index | Degrees) -> Iterator[tuple[int, Array, Array]]:
    """Yield the rows of each part, as its order, its first column and its other two, paired."""
    for order, offsets in enumerate(arrays.offsets):
        for start in range(offsets[0], offsets[-1], ROWS_A_PART):
            rows = np.arange(start, min(start + ROWS_A_PART, offsets[-1]))
            yield order, offsets.searchsorted(rows, "right") - 1, arrays.rows[rows]


def repack(folder: Path, writer: PartWriter) -> Catalog:
    """Write the index in a folder as parts, and return their catalog."""
    (text, offsets, _), statistics = map_files(Dictionary, folder), map_files(Statistics, folder)
    terms, predicates = len(statistics.terms), np.flatnonzero(statistics.terms[:, PREDICATE_ROW])
    parts = [writer.predicates(predicates, statistics.predicates[1:], statistics.hubs[1:])]
    for number, start in enumerate(range(0, terms, ROWS_A_PART)):
        end = min(start + ROWS_A_PART, terms)
        ids = start + np.flatnonzero(statistics.terms[start:end, OCCURRENCES])
        texts = offsets[ids + 1] - offsets[ids], text[offsets[start] : offsets[end]]
        parts.append(writer.terms(number, ids, *texts, statistics.terms[ids, :PREDICATE_ROW]))
    parts += [writer.degrees(number, *rows) for number, rows in enumerate(_row_ranges(map_files(Degrees, folder)))]
    if (folder / array_file(Index, "rows")).exists():  # The back end join leaves it out.
        parts += [writer.triples(number, *rows) for number, rows in enumerate(_row_ranges(map_files(Index, folder)))]
    return Catalog(terms=terms, parts=parts)
