"""The widths of whole queries' intervals that gnce ships, for the kinds that a model has not calibrated by itself.

Each is half an interval's width, in standard errors, in the order of WHOLE_KINDS. `benchmarks.whole_widths` measures
them, and prints these two tables.
"""

from gnce.bgp.probe.effort import ADAPTIVE

INDEX_WIDTHS = {
    ADAPTIVE: (1.67, 1.46, 1.15, 1.4, 1.04, 1.11, 1.49, 1.17, 9.12),
    1 << 14: (1.67, 2.54, 1.47, 2.62, 1.59, 1.58, 2.2, 2.07, 3.44),
    1 << 17: (1.67, 1.88, 1.57, 1.77, 1.39, 1.35, 2.1, 2.03, 3.2),
    1 << 20: (1.67, 1.43, 1.21, 1.43, 1.47, 1.32, 1.64, 1.39, 4.58),
    1 << 23: (1.67, 1.7, 1.06, 1.34, 1.11, 1.0, 1.0, 1.31, 6.84),
}
"""For samples of the index, by the budget of work. Each budget more costs training another sample of each query."""
SUMMARY_WIDTHS = {
    ADAPTIVE: (2.95, 2.12, 2.98, 2.71, 1.95, 2.13, 4.1, 1.0, 2.95),
}
"""For a summary, which takes no budget."""
