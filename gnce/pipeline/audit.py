"""Recount a few labels as GraphFrames motifs, which share no code with the kernels."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from graphframes import GraphFrame
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from gnce.errors import StageError
from gnce.graph.compiling import Array

_MOST_PATTERNS = 4
_MOST_ROWS = 200_000  # A motif lists its solutions, and those of each prefix.
_CANDIDATES = 50  # For each query to audit.


def match_motif(graph: GraphFrame, patterns: Array) -> DataFrame:
    """A row for each solution. The patterns are joined in their order."""

    def node(atom: int) -> str:
        return f"v{-atom}" if atom < 0 else f"c{atom}"

    rows = patterns.tolist()
    matches = graph.find("; ".join(f"({node(s)})-[e{number}]->({node(o)})" for number, (s, _, o) in enumerate(rows)))
    first_use: dict[int, Column] = {}
    for number, atoms in enumerate(rows):
        for atom, field in zip(atoms, ("src", "predicate", "dst"), strict=True):
            column = F.col(f"e{number}.{field}")
            matches = matches.where(column == (atom if atom >= 0 else first_use.setdefault(atom, column)))
    return matches


def _affordable_order(most_solutions: Callable[[Array], float], patterns: Array) -> Array | None:
    """The patterns in a connected order whose every prefix has few solutions, if the greedy one is such."""
    order: list[int] = []
    while len(order) < len(patterns):
        joined = {atom for atom in patterns[order].ravel().tolist() if atom < 0}
        following = [
            n for n in range(len(patterns)) if n not in order and (not order or joined & set(patterns[n].tolist()))
        ]
        rows, best = min((most_solutions(patterns[[*order, number]]), number) for number in following)
        if rows > _MOST_ROWS:
            return None
        order.append(best)
    return patterns[order]


def audit_labels(graph: GraphFrame, most_solutions: Callable[[Array], float], labelled: DataFrame, wanted: int) -> int:
    """Returns how many labels were recounted, of as many shapes as may be. A difference stops the run."""
    small = labelled.where(F.col("count").isNotNull() & (F.size("patterns") <= 3 * _MOST_PATTERNS))
    by_shape: dict[str, list[Row]] = {}
    labels: dict[int, int] = {}
    for row in small.orderBy("id").head(_CANDIDATES * wanted):
        by_shape.setdefault(row["shape"], []).append(row)
    in_turn = sorted((turn, row.id, row) for rows in by_shape.values() for turn, row in enumerate(rows))
    recounts = []
    for _, number, row in in_turn:
        ordered = (
            _affordable_order(most_solutions, np.array(row.patterns, np.int32).reshape(-1, 3))
            if len(labels) < wanted
            else None
        )
        if ordered is not None:
            labels[number] = int(row["count"])
            recounts.append(match_motif(graph, ordered).select(F.lit(number), F.count("*")))
    for number, count in reduce(lambda first, second: first.union(second), recounts).collect() if recounts else []:
        if count != labels[number]:
            raise StageError(
                f"The audit failed: query {number} has the label {labels[number]}, but GraphFrames counts {count}. "
                "Remove the work directory's folder index and run again. If it fails again, report it as a fault."
            )
    return len(labels)
