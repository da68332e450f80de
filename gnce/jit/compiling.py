"""The decorators that make numba kernels, the dispatcher behind them, and its hooks into gnce's kernel cache.

docs/development.md says which decorator to use, and what a kernel must avoid.
"""

import functools
import gc
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FunctionType
from typing import Any, ClassVar, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, _CacheLocator
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from gnce.jit.cache import KernelFiles, fingerprint
from gnce.jit.linking import KernelCompiler, adopt, load_code
from gnce.numeric import Array
from gnce.storage.locations import cache_folder

_log = logging.getLogger(__name__)

as_int64 = cast(Callable[[Any], int], np.int64)  # In a kernel, int() would keep an int32 narrow.
Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_CACHE_FORMAT = 4
_LAST_MISS = "compiling"
"""A file in the cache that is touched whenever a kernel is not found there."""
_QUIET_SECONDS = 6
"""How long after a miss `is_compiling` holds. Longer bridges slower kernels, and lingers after the last one."""
_CHECKS = "-checked" if numba.config.BOUNDSCHECK else ""


class _Locator(_CacheLocator):
    """Files a kernel by its fingerprint and not by its path, so that every install of one version shares the cache."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def get_cache_path(self) -> str:
        """Return the kernel's folder, relative to the cache."""
        return f"kernels/{self._function.__module__}"

    def ensure_cache_path(self) -> None:
        """Do nothing, since `KernelFiles` makes its own folder."""

    def get_source_stamp(self) -> str:
        return numba.__version__

    def get_disambiguator(self) -> str:
        return f"{fingerprint(self._function)}{self._function.variant}-{_CACHE_FORMAT}-{numba.__version__}{_CHECKS}"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func)


class _CacheFiles(CompileResultCacheImpl):
    """Stores with each kernel the symbol and the callees that `linking` gave it."""

    _locator_classes: ClassVar = [_Locator]

    def reduce(self, cres: Any) -> Any:
        return super().reduce(cres), cres.library.symbol, cres.library.needs

    def rebuild(self, target_context: Any, payload: Any) -> Any:
        own, symbol, needs = payload
        load_code(target_context.codegen(), needs)
        result = super().rebuild(target_context, own)
        adopt(result.library, symbol, needs, code=own[0])
        return result


@functools.cache
def _announce() -> None:
    _log.info(f"Compiling kernels. That happens once, and they are then kept in {cache_folder('kernels')}.")


def is_compiling() -> bool:
    """Return whether some process on this machine has just begun to compile a kernel."""
    with suppress(OSError):
        return time.time() - (cache_folder("kernels") / _LAST_MISS).stat().st_mtime < _QUIET_SECONDS
    return False


class _Cache(FunctionCache):
    """numba's cache of one kernel, on gnce's files."""

    _impl_class = _CacheFiles

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.files = self._cache_file = KernelFiles(self.cache_path, self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := super().load_overload(sig, target_context)) is None:
            with suppress(OSError):
                _announce()
                (cache_folder("kernels") / _LAST_MISS).touch()
        return found

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """Leave out numba's hash of a closure, which differs in every process. The file's name covers the code."""
        return sig, codegen.magic_tuple()


@contextmanager
def _no_collections() -> Iterator[None]:
    """Pause the garbage collector, which would scan numba's millions of objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Dispatcher(CPUDispatcher):
    """Compiles with `KernelCompiler`, one process at a time. `variant` tells the decorators apart in the cache."""

    def __init__(self, function: Any, variant: str, options: dict[str, Any]) -> None:
        own: Any = FunctionType(
            function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
        )
        functools.update_wrapper(own, function)
        del own.__wrapped__
        own.variant = variant
        super().__init__(own, targetoptions=_OPTIONS | options, pipeline_class=KernelCompiler)

    @functools.cached_property
    def stored(self) -> _Cache:
        """The kernel's cache. It is made on first use, when all that the fingerprint covers is defined."""
        self._cache = _Cache(self.py_func)
        if self.py_func.__closure__:  # Its symbol must tell it from others of its name, in any process.
            self.py_func.__qualname__ += fingerprint(self.py_func)
        return self._cache

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, _no_collections():
            if sig in self.overloads or self.targetoptions.get("forceinline"):
                return super().compile(sig)
            with self.stored.files.locked():
                return super().compile(sig)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Treat constant arguments as plain types, or numba would compile the kernel anew for each constant."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _Kernel(_Dispatcher):
    """A kernel as Python calls it. Other kernels call its `twin`, which is spared the slow-to-compile wrapper."""

    def __init__(self, function: Any, variant: str, options: dict[str, Any]) -> None:
        self.twin = _Dispatcher(function, variant, options | {"no_cpython_wrapper": True})
        self.variant = variant
        super().__init__(function, f"{variant}p", {name: options[name] for name in options.keys() & {"fastmath"}})

    @property
    def _numba_type_(self) -> Any:
        return self.twin._numba_type_


def _compile(function: Function, variant: str, **options: Any) -> Function:
    return function if numba.config.DISABLE_JIT else cast(Function, _Kernel(function, variant, options))


def kernel(function: Function) -> Function:
    """Make a kernel that may allocate arrays. It is the kind for Python to call."""
    return _compile(function, "k")


def loop(function: Function) -> Function:
    """Make a kernel for other kernels to call. It neither allocates nor returns arrays, so it counts no references."""
    return _compile(function, "l", _nrt=False)


def inline(function: Function) -> Function:
    """Make a small `loop` that is compiled into its callers."""
    return _compile(function, "i", forceinline=True, _nrt=False)


def accessor(function: Function) -> Function:
    """Make a function that kernels inline, and that Python runs as it is written, with no dispatcher.

    From Python, NumPy's indexing lets most accessors take arrays in place of single numbers.
    """
    if not numba.config.DISABLE_JIT:
        compiled: Any = inline(function)
        vars(function).update(compiled=compiled, variant=compiled.variant, _numba_type_=compiled._numba_type_)
    return function


def array_accessor(function: Function) -> Function:
    """Make an `accessor` that may return arrays.

    numba inlines its source, so that it counts references just where its caller does. That is slower to compile.
    """
    vars(accessor(function)).update(variant="a", py_func=function, targetoptions={"inline": "always"})
    return function


def vector_loop(function: Function) -> Function:
    """Make a `loop` whose floating-point sums may be reordered, so that they use vector instructions."""
    return _compile(function, "v", fastmath={"reassoc", "contract", "nsz"}, _nrt=False)


def is_cached(function: Any) -> bool:
    """Return whether the cache has the kernel for any types of arguments."""
    return numba.config.DISABLE_JIT or function.stored.files.has_any()


def types_of(*values: Any) -> tuple[Any, ...]:
    """Return the numba types that a kernel would infer for these arguments."""
    return tuple(map(numba.typeof, values))


def bind(function: Any, *fixed: Any, then: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile a kernel, and return its machine code's entry point with the `fixed` first arguments given, if any.

    This is the one way past numba's dispatcher, which can take longer to infer the type of a named tuple than the
    kernel takes to run. Nothing checks the remaining arguments: they must have exactly the numba types `then`.
    """
    entry_point: Callable[..., Any] = function.compile((*types_of(*fixed), *then))
    return functools.partial(entry_point, *fixed) if fixed else entry_point


@inline
def copy_into(source: Array, target: Array) -> None:
    """Copy a vector to the start of another. Slice assignment would allocate, and takes seconds to compile."""
    for position in range(len(source)):
        target[position] = source[position]
