"""How kernels are compiled and cached."""

import fcntl
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, _CacheLocator
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from gnce.graph.fingerprints import fingerprint
from gnce.storage.locations import cache_folder

Array = np.ndarray[Any, Any]
as_int64 = cast(Callable[[Any], int], np.int64)  # In a kernel, int() would keep an int32 narrow.
Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_FOR_KERNELS_ALONE = {"_nrt": False, "no_cpython_wrapper": True}
_CHECKS = "-checked" if numba.config.BOUNDSCHECK else ""


class _Locator(_CacheLocator):
    """Files a kernel by its fingerprint and not by its path, so that every install of one version shares the cache."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def get_cache_path(self) -> str:
        return str(cache_folder(f"kernels/{self._function.__module__}"))

    def get_source_stamp(self) -> str:
        return numba.__version__

    def get_disambiguator(self) -> str:
        return f"{fingerprint(self._function)}{self._function.decorator}-{numba.__version__}{_CHECKS}"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func)


class _CacheFiles(CompileResultCacheImpl):
    _locator_classes: ClassVar = [_Locator]


class _Cache(FunctionCache):
    _impl_class = _CacheFiles

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """The file's name covers the code. numba would add a closure's kernels, which differ in every process."""
        return sig, codegen.magic_tuple()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Of the processes that need a kernel at the same time, one compiles it and the rest then load it."""
        with Path(self.cache_path, f"{self._impl.filename_base}.lock").open("a") as lock:
            with suppress(OSError):  # Some network file systems have no locks. Each process then compiles.
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield


class _Kernel(CPUDispatcher):
    def compile(self, sig: Any) -> Any:
        with global_compiler_lock:
            if sig in self.overloads or self.targetoptions.get("forceinline"):
                return super().compile(sig)
            if not isinstance(self._cache, _Cache):  # type: ignore[has-type]
                self._cache = _Cache(self.py_func)  # Only now is all that the fingerprint covers defined.
            with self._cache.locked():
                return super().compile(sig)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile a kernel anew for each constant that a caller passes to it."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _InnerKernel(_Kernel):
    """It is compiled with no entry point for Python, so Python gets a second copy that has one."""

    @functools.cached_property
    def _for_python(self) -> Any:
        return numba.njit(error_model="numpy")(self.py_func)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._for_python(*arguments, **named)


def _compile(function: Function, decorator: str, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return function
    function.decorator = decorator  # type: ignore[attr-defined]
    kind = _InnerKernel if options.get("no_cpython_wrapper") else _Kernel
    return cast(Function, kind(function, targetoptions=_OPTIONS | options))


def kernel(function: Function) -> Function:
    """A kernel that may allocate arrays. It is the kind for Python to call."""
    return _compile(function, "k")


def loop(function: Function) -> Function:
    """A kernel for other kernels to call. It neither allocates nor returns arrays, which spares reference counts."""
    return _compile(function, "l", **_FOR_KERNELS_ALONE)


def inline(function: Function) -> Function:
    """A small `loop` that is compiled into its callers."""
    return _compile(function, "i", forceinline=True, **_FOR_KERNELS_ALONE)


def vector_loop(function: Function) -> Function:
    """A `loop` whose floating-point sums may be reordered, so that they use vector instructions."""
    return _compile(function, "v", fastmath={"reassoc", "contract", "nsz"}, **_FOR_KERNELS_ALONE)


def bind(function: Any, *fixed: Any, then: tuple[Any, ...]) -> Callable[..., Any]:
    """A kernel with its first arguments given, which takes the rest as exactly the numba types `then`.

    It spares numba's dispatcher, which takes longer to work out the type of a named tuple than many a kernel runs.
    """
    return functools.partial(function.compile((*map(numba.typeof, fixed), *then)), *fixed)


@inline
def copy_into(source: Array, target: Array) -> None:
    """Slice assignment would allocate, and takes seconds to compile."""
    for position in range(len(source)):
        target[position] = source[position]
