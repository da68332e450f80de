"""Searches in sorted int64 arrays, without the branches that a processor cannot predict."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from gnce.graph.compiling import Array, inline

_WINDOW = 16


def _generate_count_below(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows, start, size, key = arguments
    word, int32 = ir.IntType(64), ir.IntType(32)
    words, lanes = ir.VectorType(word, _WINDOW), ir.VectorType(ir.IntType(1), _WINDOW)

    def broadcast(value: Any) -> Any:
        first = builder.insert_element(words(None), value, int32(0))
        return builder.shuffle_vector(first, words(None), ir.VectorType(int32, _WINDOW)(None))

    data = context.make_array(signature.args[0])(context, builder, rows).data
    address = builder.bitcast(builder.gep(data, [start]), words.as_pointer())
    load_type = ir.FunctionType(words, [address.type, int32, lanes, words])
    load = cgutils.get_or_insert_function(builder.module, load_type, f"llvm.masked.load.v{_WINDOW}i64.p0")
    inside = builder.icmp_signed("<", words(list(range(_WINDOW))), broadcast(size))
    window = builder.call(load, [address, int32(8), inside, words(None)])
    below = builder.and_(inside, builder.icmp_signed("<", window, broadcast(key)))
    return builder.ctpop(builder.zext(builder.bitcast(below, ir.IntType(_WINDOW)), word))


@intrinsic
def _count_below(typing_context: Any, rows: Any, start: Any, size: Any, key: Any) -> Any:
    """How many of rows[start:start + min(size, _WINDOW)] are below the key, in one vector comparison.

    It halves the time of a lookup. numba does not vectorise the plain loop.
    """
    return numba.int64(rows, numba.int64, numba.int64, numba.int64), _generate_count_below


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
    below = _count_below(rows, start, end - start, key)
    if below < _WINDOW:
        return start + below
    step = 4 * _WINDOW
    while start + step < end and rows[np.uint64(start + step)] < key:
        start += step
        step <<= 2
    return bisect(rows, start, min(start + step, end), key)
