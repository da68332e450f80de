"""Exact counts of a basic graph pattern, which never list its solutions. docs/method.md says which method is used when.

    exact       the way in: picks a method for each connected part, and counts beyond 64 bits
    trees       counts a tree a whole variable at a time
    passes      reads one pattern for all of a variable's values, for `trees`
    cycles      counts a few cycles as products of sparse matrices
    pruned      counts many cycles depth first, over pruned candidates
    search      counts any query depth first, over the index
    scratch     memory and neighbour lists that one thread reuses
    arithmetic  sums and products that saturate, or are taken modulo a number

These arguments recur:

    modulus    0 to count exactly up to SATURATED, or else the modulus of the result. See `arithmetic`.
    work_left  int64 (1,): the work still allowed, from which each kernel subtracts. Below 0, a count returns GAVE_UP.
"""
