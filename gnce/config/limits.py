"""Limits and names that both the settings and the kernels need. Importing them needs no pydantic."""

MAX_PATTERNS = 64
"""Of a basic graph pattern. Kernels hold a set of triple patterns as the bits of one int64."""
MAX_PROBE_BUDGET = 4096
MAX_WORK_BUDGET = 10**12

FEWEST_PATTERNS = {
    "star": 1,
    "path": 2,
    "flower": 3,
    "snowflake": 3,
    "tree": 1,
    "cycle": 3,
    "open": 1,
    "near_miss": 2,
}
"""Of a sampled query of each shape."""
SHAPES = tuple(FEWEST_PATTERNS)
HARD_SHAPES = ("repeated", "large", "dense")
"""These have sizes of their own, and a share of the sample in place of weights."""
ALL_SHAPES = SHAPES + HARD_SHAPES
