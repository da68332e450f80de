"""Compressed parts to the flat arrays that kernels read, a part at a time, so that memory does not grow."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gnce.graph.arrays import array_file, create_array
from gnce.graph.compiling import Array
from gnce.graph.dictionary import Dictionary, fill_slots
from gnce.graph.index import ORDERS, Index
from gnce.graph.parts import read_part
from gnce.graph.runs import run_starts
from gnce.graph.statistics import HUBS, OBJECTS, PREDICATE_ROW, SUBJECTS, Degrees, Statistics
from gnce.storage.catalog import DEGREES, PREDICATES, TERMS, TRIPLES, Catalog

_BLOCK = 1 << 20
Columns = dict[str, Array]


def _accumulate(counts: Array) -> None:
    """In blocks, since numpy would copy the whole array."""
    for first in range(0, len(counts), _BLOCK):
        counts[first : first + _BLOCK] = np.cumsum(counts[first : first + _BLOCK]) + (counts[first - 1] if first else 0)


def _read(source: Path, catalog: Catalog, kind: str) -> Iterator[Columns]:
    return (read_part(source, part) for part in catalog.of_kind(kind))


def unpack_terms(source: Path, catalog: Catalog, target: Path) -> None:
    """The `Dictionary` and the `Statistics`."""
    terms, written = catalog.terms, 0
    text = create_array(target, Dictionary, "text", np.uint8, (sum(part.size for part in catalog.of_kind(TERMS)),))
    offsets = create_array(target, Dictionary, "offsets", np.int64, (terms + 1,))
    table = create_array(target, Statistics, "terms", np.int64, (terms, PREDICATE_ROW + 1))
    for part in _read(source, catalog, TERMS):
        offsets[part["id"] + 1] = part["length"]
        text[written : written + len(part["text"])] = part["text"]
        written += len(part["text"])
        degrees = part["out_degree"], part["in_degree"]
        for column, counts in enumerate((sum(degrees, part["other_uses"]), *degrees)):
            table[part["id"], column] = counts
    _accumulate(offsets)
    slots = create_array(target, Dictionary, "slots", np.int32, (1 << (3 * terms // 2 + 1).bit_length(),))
    fill_slots(text, offsets, slots)

    [part] = _read(source, catalog, PREDICATES)
    table[part["id"], PREDICATE_ROW] = np.arange(len(part["id"])) + 2
    hubs = np.column_stack([part["hub"], part["hub_degree"]]).reshape(-1, 2, HUBS, 2)
    for field, array in (("predicates", part["counts"]), ("hubs", hubs)):
        np.save(target / array_file(Statistics, field), np.concatenate([np.zeros_like(array[:1]), array]))


def _write_rows(target: Path, kind: type, shape: tuple[int, int], row_count: int, parts: Iterable[Columns]) -> None:
    rows = create_array(target, kind, "rows", np.int64, (row_count,))
    offsets, written = create_array(target, kind, "offsets", np.int64, shape), 0
    for part in parts:
        firsts, starts = part["first"], run_starts(part["first"])
        offsets[part["order"][0], firsts[starts] + 1] += np.diff(starts, append=len(firsts))
        np.bitwise_or(part["second"] << 32, part["third"], out=rows[written : written + len(firsts)])
        written += len(firsts)
    _accumulate(offsets.reshape(-1))


def unpack_index(source: Path, catalog: Catalog, target: Path) -> None:
    rows = sum(part.size for part in catalog.of_kind(TRIPLES))
    _write_rows(target, Index, (len(ORDERS), catalog.terms + 1), rows, _read(source, catalog, TRIPLES))


def _with_whole_degrees(parts: Iterator[Columns]) -> Iterator[Columns]:
    """Where a node and predicate span two parts, the later one takes the sum."""
    held = next(parts)
    for part in parts:
        if all(held[name][-1] == part[name][0] for name in ("order", "first", "second")):
            part["third"][0] += held["third"][-1]
            held |= {name: held[name][:-1] for name in ("first", "second", "third")}
        yield held
        held = part
    yield held


def unpack_degrees(source: Path, catalog: Catalog, target: Path) -> None:
    [predicates] = _read(source, catalog, PREDICATES)
    pairs = int(predicates["counts"][1:, [SUBJECTS, OBJECTS]].sum())
    _write_rows(target, Degrees, (2, catalog.terms + 1), pairs, _with_whole_degrees(_read(source, catalog, DEGREES)))
