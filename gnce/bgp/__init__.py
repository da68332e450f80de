"""Kernels that match queries against a graph: canonical forms, counts, the probe, bounds, sampling and walks.

A set of patterns is an int64 with bit i set for pattern i. Beside those of `gnce.index`, these arguments recur:

    uses      int64 (variables,): the set of patterns in which each variable occurs.
    sizes     int64 (patterns,): the number of triples that match each pattern alone.
    steps     int64 (steps, 12): a plan. `plans` names its columns.
    profiles  float64 (patterns, 6): each pattern's statistics. `bounds` names its columns.
"""
