"""The kernel cache: the fingerprint under which a kernel is stored, and the files that hold its machine code.

numba notices a change to a kernel's own file, but not to the kernels that it calls or the constants that it reads. The
fingerprint follows those wherever they are defined. It covers bytecode, so a changed comment compiles nothing anew.

Damaged machine code would crash the process, so each file carries a checksum.
"""

import functools
import hashlib
import logging
import pickle
import typing
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import IndexDataCacheFile

from gnce.storage.file_locks import in_turn
from gnce.storage.locations import cache_folder, cache_folders

_log = logging.getLogger(__name__)

_CHECKSUM_BYTES = 4


def _describe_code(code: CodeType, docstring: str | None) -> Iterator[str]:
    """Yield the parts of a code object that decide what it does, which leaves out the docstring."""
    yield from (code.co_code.hex(), repr(code.co_names), repr(code.co_argcount))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _describe_code(constant, None)
        elif constant is not docstring or docstring is None:
            yield _describe(constant)


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that a code object and those nested in it use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _describe(value: Any) -> str:
    """Describe a value that a kernel uses, with no address in it, so that every process gets the same text."""
    function = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # Of a kernel, or of an intrinsic.
    if isinstance(function, FunctionType) and function.__module__.startswith("gnce."):
        return fingerprint(function) + getattr(value, "variant", "")
    if isinstance(value, type) and hasattr(value, "_fields"):  # Compiled code finds a field by its place.
        fields = [(name, _describe(kind)) for name, kind in value.__annotations__.items()]
        return f"{value.__module__}.{value.__qualname__}{fields}"
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{value.tobytes().hex()}"
    if isinstance(value, int | float | str | bytes | np.generic | None):
        return repr(value)
    if isinstance(value, frozenset):
        return repr(sorted(map(_describe, value)))
    if isinstance(value, tuple) or typing.get_args(value):
        return repr([_describe(item) for item in typing.get_args(value) or value])
    return value.__name__ if isinstance(value, ModuleType | type | FunctionType) else type(value).__name__


@functools.cache
def fingerprint(function: FunctionType) -> str:
    """Return a digest of a function and of all the kernels, constants and named tuples that it names.

    Call it only once the function's module is fully imported. The function must not call itself.
    """
    names = sorted(set(_names_in(function.__code__)) & function.__globals__.keys() - {function.__name__})
    parts = [
        function.__module__,
        function.__code__.co_qualname,
        *_describe_code(function.__code__, function.__doc__),
        *(_describe(function.__globals__[name]) for name in names),
        *map(_describe, function.__annotations__.values()),
        *(_describe(cell.cell_contents) for cell in function.__closure__ or ()),
        _describe(function.__defaults__),
    ]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


def _checksum(name: str, content: bytes) -> bytes:
    """Return a CRC-32 that covers the name too, so that neither another kernel's file nor a run of zeros passes."""
    return zlib.crc32(content, zlib.crc32(name.encode())).to_bytes(_CHECKSUM_BYTES)


class _CheckedFiles(IndexDataCacheFile):
    """numba's index of a kernel's signatures, and a file of code for each. A damaged file counts as missing."""

    def __init__(self, folder: Path, stem: str) -> None:
        super().__init__(str(folder), stem, source_stamp=None)

    def load(self, key: Any) -> Any:
        # A new index gives the old numbers out again, so a file may still hold the code of another signature.
        stored_key, code = super().load(key) or (None, None)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        super().save(key, (key, code))

    def _load_index(self) -> Any:
        return self._load_data(self._index_name) or {}

    def _save_index(self, overloads: Any) -> None:
        self._save_data(self._index_name, overloads)

    def _load_data(self, name: str) -> Any:
        with suppress(OSError), Path(self._data_path(name)).open("rb") as file:
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
            if checksum == _checksum(name, content):
                return pickle.loads(content)
        return None

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(_checksum(name, content) + content)


@functools.cache
def _warn_unsaved(reason: str | None) -> None:
    _log.warning(
        f"Compiled kernels cannot be kept ({reason}), so the next run will compile them again. "
        "Make room in the cache, or set GNCE_CACHE to another folder."
    )


class KernelFiles:
    """One kernel's files. A cache that is read-only or full still gives what it has, and fails no run."""

    def __init__(self, folder: str, stem: str) -> None:
        self._folder, self._stem = folder, stem

    def load(self, key: Any) -> Any:
        found = (_CheckedFiles(folder, self._stem).load(key) for folder in cache_folders(self._folder))
        return next(filter(None, found), None)

    def save(self, key: Any, code: Any) -> None:
        try:
            _CheckedFiles(cache_folder(self._folder), self._stem).save(key, code)
        except OSError as error:
            _warn_unsaved(error.strerror)

    def has_any(self) -> bool:
        """Return whether the kernel is stored for any signature."""
        with suppress(OSError):
            return any((folder / f"{self._stem}.nbi").exists() for folder in cache_folders(self._folder))
        return False

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the kernel's lock, so that one process compiles it and the others then load it."""
        with ExitStack() as stack:
            with suppress(OSError):
                stack.enter_context(in_turn(cache_folder(self._folder) / f"{self._stem}.lock"))
            yield
