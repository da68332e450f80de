"""How kernels are compiled and cached."""

import functools
import hashlib
import pkgutil
import re
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import _CacheLocator

from gnce.storage import cache_folder

Array = np.ndarray[Any, Any]
as_int64 = cast(Callable[[Any], int], np.int64)  # In a kernel, int() would keep an int32 narrow.
Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_IMPORT = re.compile(r"^from (gnce\.(?:graph|estimator|evaluation\.baselines)\.[\w.]+) import", re.MULTILINE)
_CONFIG_LOCK = threading.Lock()


@functools.cache
def _source_digest(module: str) -> str:
    # numba notices a change to a kernel's own file, but not to the kernels that it calls.
    # Through the package's loader, since spark-submit ships a wheel as a zip file.
    source = (pkgutil.get_data("gnce", f"{module.partition('.')[2].replace('.', '/')}.py") or b"").decode()
    imported = "".join(map(_source_digest, _KERNEL_IMPORT.findall(source)))
    return hashlib.sha256((source + imported).encode()).hexdigest()[:16]


@functools.cache
def _cache_of(module: str) -> str:
    return str(cache_folder(f"kernels/{module}-{_source_digest(module)}"))


class SourceLocator(_CacheLocator):
    """Files a kernel by its source and not by its path, so that every install of one version shares the cache."""

    def __init__(self, module: str) -> None:
        self._module = module

    def get_cache_path(self) -> str:
        return _cache_of(self._module)

    def get_source_stamp(self) -> str:
        return numba.__version__

    def get_disambiguator(self) -> str:
        return numba.__version__

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "SourceLocator":
        return cls(py_func.__module__)


def _compile(function: Function, **options: Any) -> Function:
    with _CONFIG_LOCK:
        config: Any = numba.config
        previous, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{__name__}.{SourceLocator.__name__}"
        try:
            compiler = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
            compiled: Any = compiler(function)
        finally:
            config.CACHE_LOCATOR_CLASSES = previous
    if resolve := getattr(compiled, "get_call_template", None):
        # numba would compile a kernel anew for each constant that a caller passes to it.
        compiled.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """A kernel that Python may call, and that may allocate arrays."""
    return _compile(function, cache=True)


def loop(function: Function) -> Function:
    """For kernels alone to call. It neither allocates nor returns arrays, which spares their reference counts."""
    return _compile(function, cache=True, _nrt=False, no_cpython_wrapper=True)


def inline(function: Function) -> Function:
    """A small `loop` that is compiled into its callers."""
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def vector_loop(function: Function) -> Function:
    """A `loop` whose floating-point sums may be reordered, so that they use vector instructions."""
    return _compile(function, cache=True, _nrt=False, no_cpython_wrapper=True, fastmath={"reassoc", "contract", "nsz"})


@inline
def copy_into(source: Array, target: Array) -> None:
    """Slice assignment would allocate, and takes seconds to compile."""
    for position in range(len(source)):
        target[position] = source[position]
