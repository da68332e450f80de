"""Map a graph's arrays, from an index or a model of either format.

Kernels read flat arrays, which format 1 holds. Format 2 holds compressed parts. On first use those are unpacked into
the machine's cache, one part at a time so that memory does not grow. All processes, and all models of one graph, share
that copy. It is checked whenever it is opened, and unpacked anew if it is damaged.
"""

import hashlib
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from gnce.errors import GnceError
from gnce.index.arrays import Arrays, array_file, array_files, create_array, frozen, map_files
from gnce.index.dictionary import Dictionary, fill_slots
from gnce.index.orders import ORDERS, Index
from gnce.index.parts import read_part
from gnce.index.sorting import run_starts
from gnce.index.statistics import HUBS, OBJECTS, PREDICATE_ROW, SUBJECTS, Degrees, Statistics
from gnce.numeric import Array
from gnce.storage.catalog import CATALOG, DEGREES, PREDICATES, TERMS, TRIPLES, Catalog, read_catalog
from gnce.storage.checksums import CHECKSUMS, is_intact, record_checksums
from gnce.storage.file_locks import in_turn
from gnce.storage.local import flush_files, written_atomically
from gnce.storage.locations import cache_folder, cache_folders

_log = logging.getLogger(__name__)

Locate = Path | Callable[[], Path]
"""A folder, or a function that fetches it."""
_Columns = dict[str, Array]

_BLOCK = 1 << 20
"""The elements of a running sum that are taken at once. More of them mean fewer calls, and a larger temporary array."""
_ALWAYS_KEPT, _MOST_KEPT, _MOST_BYTES = 3, 48, 1 << 32
"""The limits on the cache's unpacked copies. Higher ones spare unpacking a graph again, and take more of the disk."""
_SILENT_BELOW = 1 << 25
"""Fewer rows or bytes of text than this unpack in under a second, which is not worth a message."""


def _accumulate(counts: Array) -> None:
    """Turn counts into their running sums, in place. It works in blocks, since NumPy would copy the whole array."""
    for first in range(0, len(counts), _BLOCK):
        counts[first : first + _BLOCK] = np.cumsum(counts[first : first + _BLOCK]) + (counts[first - 1] if first else 0)


def _read(source: Path, catalog: Catalog, kind: str) -> Iterator[_Columns]:
    return (read_part(source, part) for part in catalog.of_kind(kind))


def _unpack_terms(source: Path, catalog: Catalog, target: Path) -> None:
    """Write the files of the `Dictionary` and the `Statistics` into `target`."""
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


def _write_rows(target: Path, kind: type, shape: tuple[int, int], row_count: int, parts: Iterable[_Columns]) -> None:
    """Write the files of an `Index` or of `Degrees`, whose offsets have the given shape, into `target`."""
    rows = create_array(target, kind, "rows", np.int64, (row_count,))
    offsets, written = create_array(target, kind, "offsets", np.int64, shape), 0
    for part in parts:
        firsts, starts = part["first"], run_starts(part["first"])
        offsets[part["order"][0], firsts[starts] + 1] += np.diff(starts, append=len(firsts))
        np.bitwise_or(part["second"] << 32, part["third"], out=rows[written : written + len(firsts)])
        written += len(firsts)
    _accumulate(offsets.reshape(-1))


def _unpack_index(source: Path, catalog: Catalog, target: Path) -> None:
    rows = sum(part.size for part in catalog.of_kind(TRIPLES))
    _write_rows(target, Index, (len(ORDERS), catalog.terms + 1), rows, _read(source, catalog, TRIPLES))


def _with_merged_degrees(parts: Iterator[_Columns]) -> Iterator[_Columns]:
    """Yield the parts of degrees. Where a node and predicate span two of them, the later one gets the sum."""
    held = next(parts)
    for part in parts:
        if all(held[name][-1] == part[name][0] for name in ("order", "first", "second")):
            part["third"][0] += held["third"][-1]
            held |= {name: held[name][:-1] for name in ("first", "second", "third")}
        yield held
        held = part
    yield held


def _unpack_degrees(source: Path, catalog: Catalog, target: Path) -> None:
    [predicates] = _read(source, catalog, PREDICATES)
    pairs = int(predicates["counts"][1:, [SUBJECTS, OBJECTS]].sum())
    _write_rows(target, Degrees, (2, catalog.terms + 1), pairs, _with_merged_degrees(_read(source, catalog, DEGREES)))


_SOURCES = {
    Dictionary: (_unpack_terms, (TERMS, PREDICATES)),
    Statistics: (_unpack_terms, (TERMS, PREDICATES)),
    Index: (_unpack_index, (TRIPLES,)),
    Degrees: (_unpack_degrees, (DEGREES, PREDICATES)),
}
"""For each named tuple, the function that unpacks it, and the kinds of parts that it reads."""


def packed_files(folder: Path, kinds: Sequence[type]) -> list[str]:
    """Return the names of the files of an index that hold these named tuples."""
    catalog = read_catalog(folder)
    if catalog is None:
        raise GnceError(f"{folder / CATALOG} is missing. Restore it, or remove {folder} and run again.")
    return [CATALOG, *(part.name for part in catalog.of_kind(*(name for kind in kinds for name in _SOURCES[kind][1])))]


def blank_arrays() -> tuple[Dictionary, Statistics, Index]:
    """Return arrays that hold no graph but have the types of a real one's, for which kernels can be compiled."""

    def blank(dtype: type, *shape: int) -> Array:
        return frozen(np.zeros(shape, dtype))

    return (
        Dictionary(blank(np.uint8, 2), blank(np.int64, 2), blank(np.int32, 2)),
        Statistics(blank(np.int64, 2, 4), blank(np.float64, 2, 7), blank(np.int64, 2, 2, 2, 2)),
        Index(blank(np.int64, 4, 2), blank(np.int64, 0)),
    )


def folder_of(locate: Locate) -> Path:
    return locate if isinstance(locate, Path) else locate()


def map_arrays(kind: type[Arrays], locate: Locate) -> Arrays:
    """Map a `Dictionary`, `Statistics`, `Index` or `Degrees`, after unpacking it if the cache lacks it."""
    folder = folder_of(locate)
    catalog = read_catalog(folder)
    if catalog is None:
        return map_files(kind, folder)
    unpack, kinds = _SOURCES[kind]
    parts = catalog.of_kind(*kinds)
    content = repr([catalog.format_version, catalog.terms, *(part.sha256 for part in parts)])
    name = f"{kinds[0]}-{hashlib.sha256(content.encode()).hexdigest()[:32]}"
    for cache in cache_folders("graphs"):
        if arrays := _map_if_intact(kind, cache / name):
            return arrays
    try:
        cache = cache_folder("graphs")
        with in_turn(cache / "lock"):
            # Another process may have unpacked it meanwhile. A sample of the blocks could miss the damage just seen.
            if arrays := _map_if_intact(kind, cache / name, reads_all=True):
                return arrays
            if (cache / name / CHECKSUMS).exists():
                _log.warning(f"{cache / name} was damaged, so it is unpacked again. If that recurs, check the disk.")
            elif sum(part.size for part in parts) >= _SILENT_BELOW:
                _log.info(f"Unpacking the graph's {kinds[0]} into {cache}. That happens once on each machine.")
            shutil.rmtree(cache / name, ignore_errors=True)
            _make_room(cache)
            with written_atomically(cache / name) as partial:
                partial.mkdir()
                unpack(folder, catalog, partial)
                flush_files(partial)  # First, since the checksums record the files' times.
                record_checksums(partial)
            return map_files(kind, cache / name)
    except OSError as error:
        raise GnceError(
            f"The graph cannot be unpacked into {cache}: {error.strerror}. "
            "Make room there, or set GNCE_CACHE to another folder."
        ) from error


def _map_if_intact(kind: type[Arrays], copy: Path, reads_all: bool = False) -> Arrays | None:
    """Map an unpacked copy, and mark it as just used. Returns None if it is missing or damaged."""
    with suppress(OSError):  # The cache may be read-only.
        os.utime(copy)
    with suppress(GnceError):  # The copy is being removed.
        if is_intact(copy, array_files(kind), reads_all=reads_all):
            return map_files(kind, copy)
    return None


def _make_room(cache: Path) -> None:
    """Remove the copies that were opened longest ago. A process that has mapped one keeps its arrays."""
    copies, size = sorted(filter(Path.is_dir, cache.iterdir()), key=os.path.getmtime, reverse=True), 0
    for number, copy in enumerate(copies):
        size += sum(file.stat().st_size for file in copy.glob("*.npy"))
        is_surplus = number >= _MOST_KEPT or (number >= _ALWAYS_KEPT and size > _MOST_BYTES)
        if is_surplus or copy.suffix:  # With a suffix, it is what a killed process left.
            shutil.rmtree(copy, ignore_errors=True)
