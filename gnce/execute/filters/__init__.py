"""Expressions and aggregates over tables of bindings.

A table is a C-contiguous int32 array (rows, columns) of term ids, with -1 for an unbound variable. Kernels settle the
common tests from the dictionary's bytes (the quick lane), and leave the rows of which they are unsure to scalar code.
"""
