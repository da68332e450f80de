"""Map a graph's arrays, from an index or a model of either format.

Kernels read flat arrays. Format 1 holds those. Format 2 is unpacked on first use into the machine's cache, where all
processes, and all models of one graph, share the copy. It is checked whenever it is opened, and unpacked anew if it is
damaged.
"""

import hashlib
import logging
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from gnce.errors import GnceError
from gnce.graph.arrays import Arrays, array_files, map_files
from gnce.graph.dictionary import Dictionary
from gnce.graph.index import Index
from gnce.graph.statistics import Degrees, Statistics
from gnce.graph.unpacking import unpack_degrees, unpack_index, unpack_terms
from gnce.storage.catalog import CATALOG, DEGREES, PREDICATES, TERMS, TRIPLES, Catalog, read_catalog
from gnce.storage.checksums import CHECKSUMS, is_intact, record_checksums
from gnce.storage.file_locks import in_turn
from gnce.storage.local import flush_files
from gnce.storage.locations import cache_folder, cache_folders

_log = logging.getLogger(__name__)

Locate = Path | Callable[[], Path]
"""A folder, or a function that fetches it."""

_SOURCES = {
    Dictionary: (unpack_terms, (TERMS, PREDICATES)),
    Statistics: (unpack_terms, (TERMS, PREDICATES)),
    Index: (unpack_index, (TRIPLES,)),
    Degrees: (unpack_degrees, (DEGREES, PREDICATES)),
}
_KEPT_WHATEVER_THEIR_SIZE, _MOST_KEPT, _MOST_BYTES = 3, 48, 1 << 32
_SILENT_BELOW = 1 << 25  # Rows, or bytes of text: under a second.


def packed_files(folder: Path, kinds: Sequence[type]) -> list[str]:
    """The files of an index that hold these arrays."""
    catalog = read_catalog(folder)
    if catalog is None:
        raise GnceError(f"{folder / CATALOG} is missing. Restore it, or remove {folder} and run again.")
    return [CATALOG, *(part.name for part in catalog.of_kind(*(name for kind in kinds for name in _SOURCES[kind][1])))]


def folder_of(locate: Locate) -> Path:
    return locate if isinstance(locate, Path) else locate()


def map_arrays(kind: type[Arrays], locate: Locate) -> Arrays:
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
            _unpack_whole(unpack, folder, catalog, cache / name)
            return map_files(kind, cache / name)
    except OSError as error:
        raise GnceError(
            f"The graph cannot be unpacked into {cache}: {error.strerror}. "
            "Make room there, or set GNCE_CACHE to another folder."
        ) from error


def _map_if_intact(kind: type[Arrays], copy: Path, reads_all: bool = False) -> Arrays | None:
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
        is_surplus = number >= _MOST_KEPT or (number >= _KEPT_WHATEVER_THEIR_SIZE and size > _MOST_BYTES)
        if is_surplus or copy.suffix:  # With a suffix, it is what a killed process left.
            shutil.rmtree(copy, ignore_errors=True)


def _unpack_whole(unpack: Callable[[Path, Catalog, Path], None], folder: Path, catalog: Catalog, copy: Path) -> None:
    """The copy appears whole or not at all, even if the power fails."""
    partial = copy.with_suffix(f".{os.getpid()}")
    try:
        partial.mkdir()
        unpack(folder, catalog, partial)
        flush_files(partial)
        record_checksums(partial)
        shutil.rmtree(copy, ignore_errors=True)
        partial.rename(copy)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
