"""Searches in sorted int64 arrays, without the branches that a processor cannot predict."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from gnce.jit.compiling import inline
from gnce.numeric import Array

_WINDOW = 16


def _generate_compare_window(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows, start, size, key = arguments
    word, int32 = ir.IntType(64), ir.IntType(32)
    words = ir.VectorType(word, _WINDOW)
    data = context.make_array(signature.args[0])(context, builder, rows).data
    window = builder.load(builder.bitcast(builder.gep(data, [start]), words.as_pointer()), align=8)
    first = builder.insert_element(words(None), key, int32(0))
    keys = builder.shuffle_vector(first, words(None), ir.VectorType(int32, _WINDOW)(None))
    below = builder.zext(builder.bitcast(builder.icmp_signed("<", window, keys), ir.IntType(_WINDOW)), word)
    return builder.ctpop(builder.and_(below, builder.sub(builder.shl(word(1), size), word(1))))


@intrinsic
def _compare_window(typing_context: Any, rows: Any, start: Any, size: Any, key: Any) -> Any:
    """One vector comparison, which numba does not make of the plain loop. It reads _WINDOW rows whatever the size.

    A masked load would be safe at the array's end, but makes a lookup three times as slow on AMD's processors.
    """
    return numba.int64(rows, numba.int64, numba.int64, numba.int64), _generate_compare_window


@inline
def _count_below(rows: Array, start: int, size: int, key: int) -> int:
    """How many of rows[start:start + size] are below the key. The size is at most _WINDOW."""
    if start + _WINDOW <= len(rows):
        return _compare_window(rows, start, size, key)
    count = 0
    while count < size and rows[np.uint64(start + count)] < key:
        count += 1
    return count


def _generate_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    int32 = ir.IntType(32)
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
    fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(fetch, [address, int32(0), int32(3), int32(1)])  # For reading, into every level, as data.


@intrinsic
def prefetch(typing_context: Any, array: Any, place: Any) -> Any:
    """Have the processor start to load an element, counted as if the array were flat. It may lie outside the array."""
    return numba.void(array, numba.int64), _generate_prefetch


@inline
def bisect(rows: Array, start: int, end: int, key: int) -> int:
    """The first position in [start, end) whose row is at least the key, or `end`. Neither is negative."""
    size = end - start
    while size > _WINDOW:
        half = size >> 1
        start += half & (rows[np.uint64(start + half - 1)] - key) >> 63
        size -= half
    return start + _count_below(rows, start, size, key)


@inline
def gallop(rows: Array, start: int, end: int, key: int) -> int:
    """`bisect`, for a position that is probably close to the start."""
    below = _count_below(rows, start, min(end - start, _WINDOW), key)
    if below < _WINDOW:
        return start + below
    step = 4 * _WINDOW
    while start + step < end and rows[np.uint64(start + step)] < key:
        start += step
        step <<= 2
    return bisect(rows, start, min(start + step, end), key)


@inline
def between(rows: Array, start: int, end: int, least: int, beyond: int) -> tuple[int, int]:
    """The part of [start, end) whose rows are at least `least` and below `beyond`."""
    size = end - start
    if size <= _WINDOW:
        return start + _count_below(rows, start, size, least), start + _count_below(rows, start, size, beyond)
    start = bisect(rows, start, end, least)
    return start, gallop(rows, start, end, beyond)
