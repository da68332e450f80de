"""Exact counts. `exact` hands trees to `trees`, and cycles to `cycles` or `pruned`, and the rest to `search`.

modulus    0 to count exactly up to a ceiling, or else the modulus of the result. See `arithmetic`.
work_left  int64 (1,): the work still allowed, in rows of a sequential scan. A count gives up below 0.
"""
