"""The graph as flat arrays, and the compiled kernels that read them.

Kernels take a query as an int32 array of shape (patterns, 3). An atom of 0 or more is a term's id,
and -1 - k is variable k.
"""
