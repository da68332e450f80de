"""Limits and names that both the settings and the kernels need. Importing them needs no pydantic."""

MAX_PATTERNS = 64
"""The most triple patterns in a basic graph pattern. Kernels hold a set of them as the bits of one int64."""
MAX_PROBE_BUDGET = 4096
"""The highest `probe.budget`. A higher one would allow closer estimates, for more time and memory."""
MAX_WORK_BUDGET = 10**12
"""The highest budget of work that a caller may give. A higher one would let a single query run for longer."""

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
"""The fewest triple patterns that a sampled query of each shape has."""
SHAPES = tuple(FEWEST_PATTERNS)
HARD_SHAPES = ("repeated", "large", "dense")
"""Shapes that choose their own sizes. Together they get `sample.hard_share` of the sample, and have no weights."""
ALL_SHAPES = SHAPES + HARD_SHAPES
