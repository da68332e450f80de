"""Machine instructions that kernels need and that numba does not emit from plain Python, written as LLVM code."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

WINDOW = 16
"""The elements that `count_window_below` compares at once. A wider window saves binary search steps, and loads more
cache lines."""
BLOCK = 64
"""The bytes that `equal_bytes` compares at once, one for each bit of its result."""


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of the first argument's elements."""
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


def _generate_count_window_below(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    _, start, size, key = arguments
    word, int32 = ir.IntType(64), ir.IntType(32)
    words = ir.VectorType(word, WINDOW)
    address = builder.gep(_data(context, builder, signature, arguments), [start])
    window = builder.load(builder.bitcast(address, words.as_pointer()), align=8)
    first = builder.insert_element(words(None), key, int32(0))
    keys = builder.shuffle_vector(first, words(None), ir.VectorType(int32, WINDOW)(None))
    below = builder.zext(builder.bitcast(builder.icmp_signed("<", window, keys), ir.IntType(WINDOW)), word)
    return builder.ctpop(builder.and_(below, builder.sub(builder.shl(word(1), size), word(1))))


@intrinsic
def count_window_below(typing_context: Any, values: Any, start: Any, size: Any, key: Any) -> Any:
    """Count the int64 values[start:start + size] that are below the key, with one vector comparison.

    It loads WINDOW elements whatever the size, so the array must have that many from `start`. A masked load would be
    safe at the array's end, but makes a lookup three times as slow on AMD's processors.
    """
    return numba.int64(values, numba.int64, numba.int64, numba.int64), _generate_count_window_below


def _generate_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    int32 = ir.IntType(32)
    element = builder.gep(_data(context, builder, signature, arguments), [arguments[1]])
    address = builder.bitcast(element, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
    fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(fetch, [address, int32(0), int32(3), int32(1)])  # For reading, into every cache level, as data.


@intrinsic
def prefetch(typing_context: Any, array: Any, position: Any) -> Any:
    """Have the processor start to load an element, counted as if the array were flat. It may lie outside the array."""
    return numba.void(array, numba.int64), _generate_prefetch


def _generate_word_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = builder.gep(_data(context, builder, signature, arguments), [arguments[1]])
    return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)


@intrinsic
def word_at(typing_context: Any, text: Any, position: Any) -> Any:
    """Return the eight bytes text[position:position + 8] of a uint8 array as one int64."""
    return numba.int64(text, numba.int64), _generate_word_at


def _generate_equal_bytes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    block, int32 = ir.VectorType(ir.IntType(8), BLOCK), ir.IntType(32)
    address = builder.gep(_data(context, builder, signature, arguments), [arguments[1]])
    loaded = builder.load(builder.bitcast(address, block.as_pointer()), align=1)
    first = builder.insert_element(block(None), arguments[2], int32(0))
    wanted = builder.shuffle_vector(first, block(None), ir.VectorType(int32, BLOCK)(None))
    return builder.bitcast(builder.icmp_unsigned("==", loaded, wanted), ir.IntType(BLOCK))


@intrinsic
def equal_bytes(typing_context: Any, text: Any, position: Any, byte: Any) -> Any:
    """Return an int64 whose bit i says whether text[position + i] is the byte. It loads BLOCK uint8 elements."""
    return numba.int64(text, numba.int64, numba.uint8), _generate_equal_bytes


def _generate_trailing_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], ir.IntType(1)(0))


@intrinsic
def trailing_zeros(typing_context: Any, bits: Any) -> Any:
    """Count an integer's zero bits below its lowest set bit. The result has the integer's type."""
    return bits(bits), _generate_trailing_zeros
