"""The widths of whole queries' intervals that gnce ships, for the kinds that a model has not calibrated by itself.

Each is half an interval's width, in standard errors, in the order of WHOLE_KINDS. `benchmarks.whole_widths` measures
them, and prints these two tables.
"""

from gnce.bgp.probe.effort import ADAPTIVE

INDEX_WIDTHS = {
    ADAPTIVE: (1.7, 1.78, 1.65, 1.52, 2.22, 2.06, 1.78, 1.7, 2.43),
    1 << 14: (2.07, 1.79, 1.75, 1.78, 1.52, 1.47, 1.85, 1.78, 2.72),
    1 << 17: (1.92, 1.68, 1.77, 1.78, 1.91, 1.72, 1.85, 1.62, 2.75),
    1 << 20: (2.02, 1.9, 1.74, 1.77, 1.62, 2.71, 1.62, 1.6, 2.62),
    1 << 23: (2.5, 1.78, 1.61, 1.65, 1.65, 3.75, 2.27, 2.17, 2.15),
}
"""For samples of the index, by the budget of work. Each budget more costs training another sample of each query."""
SUMMARY_WIDTHS = {
    ADAPTIVE: (2.95, 2.12, 2.98, 2.71, 1.95, 2.13, 4.1, 1.0, 2.95),
}
"""For a summary, which takes no budget."""
