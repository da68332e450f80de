"""How kernels are compiled and cached. No other package uses numba's private names.

    compiling     the decorators that make kernels, and `bind`, which calls one without numba's dispatcher
    cache         the key under which a kernel's machine code is stored, and the cache's files
    linking       calling large kernels by their symbols, so that each is compiled once
    precompiling  compiling kernels in a second process
    intrinsics    machine instructions that numba does not emit

tests/jit/test_numba_internals.py lists the private names, and says which of them a new numba has moved.
"""
