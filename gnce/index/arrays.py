"""Named tuples of arrays, stored as folders of .npy files and memory-mapped."""

import mmap
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gnce.errors import GnceError
from gnce.numeric import Array

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


def array_file(kind: type, field: str) -> str:
    """Return the name of a field's file. Models of format 1 hold such files, so no class or field can be renamed."""
    return f"{kind.__name__.lower()}.{field}.npy"


def array_files(kind: Any) -> list[str]:
    return [array_file(kind, field) for field in kind._fields]


def _on_large_pages(mapped: Any) -> Array:
    """Ask for huge pages where the system has them. In a large graph, TLB misses otherwise double a lookup's wait."""
    with suppress(AttributeError, OSError):
        mapped.base.madvise(mmap.MADV_HUGEPAGE)
    return np.asarray(mapped)


def map_array(path: Path) -> Array:
    """Map one .npy file, read-only."""
    try:
        return _on_large_pages(np.load(path, mmap_mode="r", allow_pickle=False))
    except Exception as error:  # numpy parses a header as Python, so a damaged one can raise almost anything.
        raise GnceError(f"{path} is missing or damaged ({error}). Restore it, or build it again.") from None


def map_files(kind: type[Arrays], folder: Path) -> Arrays:
    """Map all the arrays of a named tuple from a folder."""
    return kind(*(map_array(folder / name) for name in array_files(kind)))


def no_rows(kind: type[Arrays]) -> Arrays:
    """Return an empty `Index` or `Degrees`, for a model that lacks it."""
    return kind(frozen(np.empty((0, 0), np.int64)), frozen(np.empty(0, np.int64)))  # type: ignore[call-arg]


def size_in_bytes(*groups: tuple[Array, ...]) -> int:
    """Return the size of all the arrays of these named tuples."""
    return sum(array.nbytes for group in groups for array in group)


def create_array(folder: Path, kind: type, field: str, dtype: Any, shape: tuple[int, ...]) -> Array:
    """Create a field's file, and return it as a zeroed, writable array."""
    path = folder / array_file(kind, field)
    array = np.lib.format.open_memmap(path, "w+", dtype, shape)
    _reserve_disk_space(path)
    return _on_large_pages(array)


def _reserve_disk_space(path: Path) -> None:
    """Turn a full disk into an error here, where writing through a map would kill the process."""
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)


def frozen(array: Array) -> Array:
    """Return a read-only view, like a mapped array. numba would otherwise compile each kernel a second time."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
