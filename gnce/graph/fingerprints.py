"""What a kernel's machine code depends on, as one digest.

numba notices a change to a kernel's own file, but not to the kernels that it calls or the constants that it reads. This
follows those wherever they are defined. It reads bytecode, so a change to a comment compiles nothing anew.
"""

import functools
import hashlib
import typing
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def _describe_code(code: CodeType, docstring: str | None) -> Iterator[str]:
    yield from (code.co_code.hex(), repr(code.co_names), repr(code.co_argcount))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _describe_code(constant, None)
        elif constant is not docstring or docstring is None:
            yield _describe(constant)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _describe(value: Any) -> str:
    """The same in every process: it holds no address."""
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
    """Call it once the function's module is fully imported. The function must not call itself."""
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
