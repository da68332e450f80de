"""Compile kernels in other processes, which put them into the cache.

numba compiles on one core. A process that needs a kernel which a helper is at waits for it, and then loads it.
"""

import pickle
import pkgutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numba

from gnce.jit.compiling import is_cached

_COMMAND = "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); pickle.load(sys.stdin.buffer)"


class Call(NamedTuple):
    kernel: str
    """As `module:name`."""
    signature: tuple[Any, ...]

    @classmethod
    def like(cls, kernel: str, *arguments: Any) -> "Call":
        return cls(kernel, tuple(map(numba.typeof, arguments)))


class _Order(NamedTuple):
    """Unpickling it carries it out."""

    calls: Sequence[Call]

    def __reduce__(self) -> tuple[Any, ...]:
        return _compile_each, (self.calls,)


def _compile_each(calls: Sequence[Call]) -> None:
    for kernel, signature in calls:
        pkgutil.resolve_name(kernel).compile(signature)


@contextmanager
def compiling_beside(calls: Sequence[Call]) -> Iterator[None]:
    """One helper takes those that are not cached, in turn. Nothing is lost but time if it fails, or cannot start."""
    missing, helper = [call for call in calls if not is_cached(pkgutil.resolve_name(call.kernel))], None
    if missing and sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            helper = subprocess.Popen([sys.executable, "-P", "-c", _COMMAND], stdin=subprocess.PIPE, **silent)  # type: ignore[call-overload]
            with helper.stdin as pipe:
                pipe.write(pickle.dumps(sys.path) + pickle.dumps(_Order(missing)))
    try:
        yield
    finally:
        if helper:
            helper.kill()
            helper.wait()
