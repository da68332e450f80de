"""What a preset's kernels may know of the graph."""

from typing import NamedTuple

from gnce.graph.index import Index
from gnce.graph.statistics import Degrees, Statistics
from gnce.matching.graph import Graph


class Evidence(NamedTuple):
    """The arrays that a preset does not have are empty."""

    budget: int
    """The probe's."""
    statistics: Statistics
    degrees: Degrees
    triples: Index


def evidence_of(graph: Graph, budget: int) -> Evidence:
    return Evidence(budget, graph.statistics, graph.degrees, graph.index)
