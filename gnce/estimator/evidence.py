"""What a preset's kernels may know of the graph."""

from typing import NamedTuple

from gnce.graph.index import Index
from gnce.graph.statistics import Degrees, Statistics
from gnce.matching.candidates.space import Space, new_space
from gnce.matching.graph import Graph
from gnce.matching.probe.effort import Budget


class Evidence(NamedTuple):
    """The arrays that a preset does not have are empty."""

    budget: Budget
    statistics: Statistics
    degrees: Degrees
    triples: Index
    space: Space
    """Only one thread at a time may use it."""


def evidence_of(graph: Graph, budget: Budget) -> Evidence:
    return Evidence(budget, graph.statistics, graph.degrees, graph.index, new_space(graph.index))
