"""A run's estimate of its own variance, from the rows that it drew.

`sums`, float64 (steps, 2), keeps two sums over each step's drawn rows, including those that later fall to 0.
"""

from gnce.graph.compiling import Array, inline, loop
from gnce.matching.plans import NONE, PARENT
from gnce.matching.probe.frontiers import (
    COUNT,
    ENTRIES,
    ENTRY,
    EXPECTED,
    IMPORTANCE,
    LEFT_OUT,
    ROWS,
    WEIGHT,
    Frontiers,
)

_SUM_EXPECTED, _SUM_SQUARES = range(2)  # The columns of `sums`.


@inline
def record_draws(rows: Array, step_sums: Array) -> None:
    for row in rows:
        step_sums[_SUM_EXPECTED] += row[EXPECTED] if row[LEFT_OUT] > 0 else 0.0
        step_sums[_SUM_SQUARES] += row[LEFT_OUT] * row[EXPECTED] ** 2


@loop
def relative_variance(steps: Array, frontiers: Frontiers, sums: Array) -> float:
    """The variance of a finished run's estimate, divided by the estimate's square. Each step that drew adds

        sum of LEFT_OUT * (share - ratio * EXPECTED)^2  +  1 / ((1 + drawn_hits) * (1 + hits))

    The sum runs over its drawn rows. A row's share is the fraction of the estimate that passes through it, a hit is a
    row with a share, and ratio = sum of share / sum of EXPECTED. The shares overwrite WEIGHT and IMPORTANCE.
    """
    variance = 0.0
    frontiers.entries[0, 0, IMPORTANCE] = 1.0
    for step in range(len(steps)):
        entries, parent = frontiers.entries[step], steps[step, PARENT]
        if parent != NONE:
            entries[: frontiers.sizes[step, ENTRIES], IMPORTANCE] = 0.0
            for row in range(frontiers.sizes[parent, ROWS]):
                entries[frontiers.asked[step, row], IMPORTANCE] += frontiers.rows[parent, row, WEIGHT]
        drawn_share = squares = products = 0.0
        hits = drawn_hits = 0
        for number in range(frontiers.sizes[step, ROWS]):
            row, entry = frontiers.rows[step, number], entries[frontiers.links[step, number, ENTRY]]
            if row[WEIGHT] > 0:
                share = row[WEIGHT] = entry[IMPORTANCE] * row[WEIGHT] / entry[COUNT]
                if share > 0:
                    hits += 1
                    if row[LEFT_OUT] > 0:
                        drawn_hits += 1
                        drawn_share += share
                squares += row[LEFT_OUT] * share * share
                products += row[LEFT_OUT] * share * row[EXPECTED]
        if sums[step, _SUM_EXPECTED] > 0:
            ratio = drawn_share / sums[step, _SUM_EXPECTED]
            variance += max(squares - 2 * ratio * products + ratio * ratio * sums[step, _SUM_SQUARES], 0.0)
            variance += 1 / (1 + drawn_hits) / (1 + hits)  # Few hits say little about what was missed.
    return variance
