"""What a preset's kernels may know of the graph."""

from typing import NamedTuple

from gnce.bgp.candidates.workspace import Workspace, new_workspace
from gnce.bgp.probe.effort import Budget
from gnce.execute.graph import Graph
from gnce.index.orders import Index
from gnce.index.statistics import Degrees, Statistics
from gnce.summary.graph import ColouredGraph
from gnce.summary.links import Summary


class GraphView(NamedTuple):
    """A graph's arrays and a budget. The arrays that a preset lacks are empty, and a summary that it lacks is None."""

    budget: Budget
    statistics: Statistics
    degrees: Degrees
    triples: Index
    workspace: Workspace
    """Only one thread at a time may use it."""
    summary: Summary = None  # type: ignore[assignment]


def view_of(graph: Graph, budget: Budget, workspace: Workspace | None = None) -> GraphView:
    """Return a graph's view, with a new workspace unless one is given."""
    arrays = budget, graph.statistics, graph.degrees, graph.index, workspace or new_workspace(graph.index)
    return GraphView(*arrays, graph.summary) if isinstance(graph, ColouredGraph) else GraphView(*arrays)
