"""Figures of a model's accuracy, for notebooks. Each makes a matplotlib Figure of the table from `answers`."""

# ruff: noqa: E402
from gnce.errors import require_extras

require_extras("plots")

import json

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

import gnce
from gnce.evaluation.metrics import q_errors
from gnce.rdf.query import Query
from gnce.rdf.workloads import read_workload
from gnce.storage import Location
from gnce.workdir import TESTED, Workdir

__all__ = ["answers", "estimate_against_truth", "signed_q_error"]
_COLOUR = "#1f6feb"


def answers(workdir: Location, queries: Location | None = None) -> pd.DataFrame:
    """The live model's answers to a labelled workload or, with none, to the queries that it was last tested on."""
    estimator = gnce.load(workdir)
    if queries is None:
        opened = Workdir.open(workdir)
        if json.loads(opened.store.read(TESTED) or "{}").get("graph") != estimator._graph:
            raise gnce.GnceError(
                "The test split was counted on another graph than the live model has. "
                f"Give a labelled workload, or run: gnce retrain --workdir {workdir}"
            )
        queries = f"{opened.store}/{TESTED}"
    entries = [
        (e.query, e.count, e.shape)
        for e in read_workload(queries, estimator._prefixes)
        if isinstance(e.query, Query) and e.count is not None
    ]
    if not entries:
        raise gnce.GnceError(f'{queries} has no query with its true count, "y". `gnce count` gives those.')
    estimates = estimator.estimate_many(query for query, _, _ in entries)
    table = pd.DataFrame(
        {
            "query": query.to_sparql(),
            "shape": shape or "all",
            "patterns": len(query.patterns),
            "count": float(min(count, 10**300)),
        }
        | {name: getattr(estimate, name) for name in ("value", "low", "high", "exact")}
        for (query, count, shape), estimate in zip(entries, estimates, strict=True)
    )
    return table.assign(q_error=q_errors(table["value"].to_numpy(), table["count"].to_numpy()))


def _axes(across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=across, ylabel=up, yscale="log")
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def estimate_against_truth(table: pd.DataFrame) -> Figure:
    figure, axes = _axes("true count", "estimate")
    counts, values = (np.maximum(table[name], 1) for name in ("count", "value"))
    axes.set_xscale("log")
    axes.plot([1, counts.max()], [1, counts.max()], color="grey", linewidth=0.8)
    axes.scatter(counts, values, s=6, alpha=0.35, color=_COLOUR, linewidths=0)
    return figure


def signed_q_error(table: pd.DataFrame, by: str = "shape") -> Figure:
    """Box plots by a column, such as "shape" or "patterns". The whiskers end at the 1st and 99th percentile."""
    figure, axes = _axes(by, "estimate / true count")
    groups = (np.maximum(table["value"], 1) / np.maximum(table["count"], 1)).groupby(table[by])
    labels = [str(name).replace("$", r"\$") for name, _ in groups]
    axes.axhline(1, color="grey", linewidth=0.8)
    style = {"medianprops": {"color": _COLOUR}, "flierprops": {"markersize": 2}}
    axes.boxplot([ratios for _, ratios in groups], tick_labels=labels, whis=(1, 99), **style)  # type: ignore[arg-type]
    axes.yaxis.set_major_formatter("{x:g}")
    if np.divide(*axes.get_ylim()[::-1]) < 10:  # Powers of ten alone would leave the axis bare.
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.2, 1.5, 2, 3, 5, 6, 8)))
        axes.yaxis.set_minor_locator(NullLocator())
    return figure
