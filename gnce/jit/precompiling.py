"""Compile kernels in a second process, which puts them into the cache.

numba compiles on one core. A process that needs a kernel which another is compiling waits, and then loads it.
"""

import pickle
import pkgutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from gnce.jit.compiling import is_cached, types_of

_COMMAND = "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); pickle.load(sys.stdin.buffer)"


class Call(NamedTuple):
    """A kernel, and the types of the arguments for which to compile it."""

    kernel: str
    """Its name, as `module:name`."""
    signature: tuple[Any, ...]

    @classmethod
    def like(cls, kernel: str, *arguments: Any) -> "Call":
        """Take the types from example arguments."""
        return cls(kernel, types_of(*arguments))


class _Request(NamedTuple):
    """Compiles the calls when it is unpickled."""

    calls: Sequence[Call]

    def __reduce__(self) -> tuple[Any, ...]:
        return _compile_each, (self.calls,)


def _compile_each(calls: Sequence[Call]) -> None:
    for kernel, signature in calls:
        pkgutil.resolve_name(kernel).compile(signature)


@contextmanager
def compiling_beside(calls: Sequence[Call]) -> Iterator[None]:
    """While the block runs, have a second process compile the calls that are not cached, in their order.

    If that process fails or cannot start, only time is lost.
    """
    missing, helper = [call for call in calls if not is_cached(pkgutil.resolve_name(call.kernel))], None
    if missing and sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            helper = subprocess.Popen([sys.executable, "-P", "-c", _COMMAND], stdin=subprocess.PIPE, **silent)  # type: ignore[call-overload]
            with helper.stdin as pipe:
                pipe.write(pickle.dumps(sys.path) + pickle.dumps(_Request(missing)))
    try:
        yield
    finally:
        if helper:
            helper.kill()
            helper.wait()
