"""The audit of labels: a few queries are counted again as GraphFrames motifs, which share no code with the kernels."""

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import islice
from operator import and_, or_
from typing import Any

import numpy as np
from graphframes import GraphFrame
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from gnce.errors import StageError
from gnce.index.triple_blocks import POSITIONS
from gnce.numeric import Array

MAX_AUDITED_PATTERNS = 4
"""Larger queries would check more of the counting code, and each pattern costs one more join."""
_MAX_ROWS = 200_000
"""A motif lists the solutions of each prefix of its patterns. More rows admit more queries, and slow the audit."""


def audit_session(spark: SparkSession) -> SparkSession:
    """Return a session for many joins of few rows, where replanning and generating code would take most of the time."""
    own = spark.newSession()
    for key, value in {"adaptive.enabled": "false", "codegen.wholeStage": "false", "shuffle.partitions": "1"}.items():
        own.conf.set(f"spark.sql.{key}", value)
    return own


def _match_motif(graph: GraphFrame, patterns: Array) -> DataFrame:
    """Return a row for each solution. The patterns are joined in their order."""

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


def _affordable_order(upper_bound: Callable[[Array], float], patterns: Array) -> Array | None:
    """Greedily seek a connected order of the patterns in which every prefix has few solutions, or return None."""
    if any(upper_bound(atoms[None]) > _MAX_ROWS for atoms in patterns):
        return None
    order: list[int] = []
    while len(order) < len(patterns):
        joined = {atom for atom in patterns[order].ravel().tolist() if atom < 0}
        following = [
            n for n in range(len(patterns)) if n not in order and (not order or joined & set(patterns[n].tolist()))
        ]
        rows, best = min((upper_bound(patterns[[*order, number]]), number) for number in following)
        if rows > _MAX_ROWS:
            return None
        order.append(best)
    return patterns[order]


def _relevant_subgraph(edges: DataFrame, queries: Iterable[Array]) -> GraphFrame:
    """Return the edges that one of the queries' patterns matches, so that the full graph is never joined."""
    matches = (
        reduce(
            and_, (F.col(name) == atom for name, atom in zip(POSITIONS, atoms, strict=True) if atom >= 0), F.lit(True)
        )
        for patterns in queries
        for atoms in patterns.tolist()
    )
    kept = edges.where(reduce(or_, matches)).withColumnsRenamed({"subject": "src", "object": "dst"})
    kept = kept.persist()
    return GraphFrame(kept.select(F.explode(F.array("src", "dst")).alias("id")).distinct(), kept)


def audit_labels(
    edges: DataFrame, upper_bound: Callable[[Array], float], labelled: Iterable[dict[str, Any]], wanted: int
) -> int:
    """Count up to `wanted` labelled queries again, taking the shapes in turn, and return how many were counted.

    A count that differs from its label raises StageError.
    """
    by_shape: dict[str, list[dict[str, Any]]] = {}
    for row in labelled:
        by_shape.setdefault(row["shape"], []).append(row)
    in_turn = sorted((turn, row["id"], row) for rows in by_shape.values() for turn, row in enumerate(rows))
    orders = (
        (row, _affordable_order(upper_bound, np.array(row["patterns"], np.int32).reshape(-1, 3))) for *_, row in in_turn
    )
    chosen = list(islice(((row, patterns) for row, patterns in orders if patterns is not None), wanted))
    if not chosen:
        return 0
    graph = _relevant_subgraph(edges, (patterns for _, patterns in chosen))
    recounts = [_match_motif(graph, patterns).select(F.lit(n), F.count("*")) for n, (_, patterns) in enumerate(chosen)]
    counts = reduce(lambda first, second: first.union(second), recounts).collect()
    graph.edges.unpersist()
    for number, count in counts:
        if count != (row := chosen[number][0])["count"]:
            raise StageError(
                f"The audit failed: query {row['id']} has the label {row['count']}, but GraphFrames counts {count}. "
                "Remove the work directory's folder index and run again. If it fails again, report it as a fault."
            )
    return len(chosen)
