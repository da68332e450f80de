"""The widths of whole queries' intervals that gnce ships, for the kinds that a model has not calibrated by itself.

Each is half an interval's width, in standard errors, in the order of WHOLE_KINDS. `benchmarks.whole_widths` measures
them, and prints these two tables.
"""

from gnce.bgp.probe.effort import ADAPTIVE

INDEX_WIDTHS = {
    ADAPTIVE: (1.31, 1.0, 1.31, 1.36, 1.25, 1.92, 1.57, 1.7, 2.43),
    1 << 14: (1.96, 1.77, 1.69, 1.45, 1.52, 1.43, 1.81, 1.78, 2.72),
    1 << 17: (1.92, 1.68, 1.74, 1.53, 1.91, 1.68, 1.83, 1.57, 2.75),
    1 << 20: (1.69, 1.78, 1.57, 1.43, 1.62, 2.2, 1.6, 1.57, 2.62),
    1 << 23: (1.43, 1.28, 1.42, 1.48, 1.24, 1.85, 2.1, 2.17, 2.15),
}
"""For samples of the index, by the budget of work. Each budget more costs training another sample of each query."""
SUMMARY_WIDTHS = {
    ADAPTIVE: (2.95, 2.12, 2.98, 2.71, 1.95, 2.13, 4.1, 1.0, 2.95),
}
"""For a summary, which takes no budget."""
