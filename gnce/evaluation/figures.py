"""A model's answers as a table, and the report's figures. Each is a matplotlib Figure, made without pyplot."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from gnce.errors import GnceError
from gnce.estimator.estimator import Estimator
from gnce.estimator.intervals import COVERAGE
from gnce.evaluation.comparison import Comparison
from gnce.evaluation.labelled import AnyQuery, answered
from gnce.evaluation.metrics import by_magnitude, q_errors
from gnce.sparql.algebra import Triple
from gnce.sparql.query import Query
from gnce.sparql.scopes import descendants
from gnce.sparql.writer import write_query
from gnce.storage.facts import TrainFacts
from gnce.storage.locations import Location
from gnce.storage.workdir import TESTED, Workdir
from gnce.workload.files import read_workload

_OURS, _OTHERS, _GUIDE = "#1f6feb", "#8a5a00", "#8c959f"
_MOST_BUCKETS = 12
"""Of counts, by powers of 5. The last takes all the rest. More tell large counts apart, on a fuller axis."""


def is_tested(workdir: Workdir, estimator: Estimator) -> bool:
    """Return whether the kept test queries were counted on the model's graph."""
    return (workdir.read(TESTED) or {}).get("graph") == estimator.model.manifest.graph.signature


def answers(workdir: Location, queries: Location | None = None, *, rows: bool = False) -> pd.DataFrame:
    """The live model's answers to a labelled workload or, with none, to the queries that it was last tested on.

    With `rows`, the workload's counts are of the rows that its queries return. Those of the test split always are.
    """
    estimator = Estimator(workdir)
    if queries is None:
        opened = Workdir.open(workdir)
        if not is_tested(opened, estimator):
            raise GnceError(
                "The test split was counted on another graph than the live model has. "
                f"Give a labelled workload, or run: gnce retrain --workdir {workdir}"
            )
        queries, rows = f"{opened.store}/{TESTED}", True
    return answers_of(estimator, queries, rows)


def answers_of(estimator: Estimator, queries: Location, rows: bool) -> pd.DataFrame:
    """Return a row for each query of a labelled workload: its text, shape, size, count, answer and q-error."""
    entries = read_workload(queries, estimator.prefixes, rows)
    workload, estimates = answered(estimator, entries, queries, open_world=False, rows=rows)
    table = pd.DataFrame(
        {"query": _text(query), "shape": shape or "all", "patterns": _pattern_count(query), "count": count}
        | {name: getattr(estimate, name) for name in ("value", "low", "high", "exact")}
        for query, count, shape, estimate in zip(*workload, estimates, strict=True)
    )
    return table.assign(q_error=q_errors(table["value"].to_numpy(), table["count"].to_numpy()))


def _text(query: AnyQuery) -> str:
    return query.to_sparql() if isinstance(query, Query) else write_query(query)


def _pattern_count(query: AnyQuery) -> int:
    if isinstance(query, Query):
        return len(query.patterns)
    return sum(isinstance(part, Triple) for part in descendants(query.select))


def _axes(across: str, up: str, **options: Any) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=across, ylabel=up, **options)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _plain(names: Iterable[object]) -> list[str]:
    """Escape dollar signs, between which matplotlib would read a formula."""
    return [str(name).replace("$", r"\$") for name in names]


def _label_ratios(axis: Axis) -> None:
    low, high = sorted(axis.get_view_interval())
    axis.set_minor_locator(NullLocator())
    if high / low < 1e4:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    if high / low < 200:  # Powers of ten alone would leave the axis bare.
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high / low > 4 else MaxNLocator(6))


def _name_groups(axes: Axes, names: list[str], first: int = 0) -> None:
    is_crowded = sum(map(len, names)) > 30
    tilt: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(range(first, first + len(names)), names, **tilt)


def estimate_against_truth(table: pd.DataFrame) -> Figure:
    """Plot each estimate against its true count."""
    figure, axes = _axes("true count", "estimate", xscale="log", yscale="log")
    counts, values = (np.maximum(table[name], 1) for name in ("count", "value"))
    axes.plot([1, counts.max()], [1, counts.max()], color=_GUIDE, linewidth=0.8)
    axes.scatter(counts, values, s=6, alpha=0.35, color=_OURS, linewidths=0, rasterized=True)
    return figure


def signed_q_error(table: pd.DataFrame, by: str = "shape") -> Figure:
    """Draw box plots by a column, such as "shape" or "patterns", with whiskers at the 1st and 99th percentile."""
    figure, axes = _axes(by, "estimate / true count", yscale="log")
    groups = (np.maximum(table["value"], 1) / np.maximum(table["count"], 1)).groupby(table[by])
    axes.axhline(1, color=_GUIDE, linewidth=0.8)
    style = {"medianprops": {"color": _OURS}, "flierprops": {"markersize": 2}}
    axes.boxplot([ratios for _, ratios in groups], whis=(1, 99), **style)  # type: ignore[arg-type]
    _name_groups(axes, _plain(name for name, _ in groups), first=1)
    _label_ratios(axes.yaxis)
    return figure


def q_error(table: pd.DataFrame, by: str = "count") -> Figure:
    """Plot the mean and the p95 by a column. By "count", the groups are the powers of 5 that the true count
    is below.
    """
    figure, axes = _axes("true count" if by == "count" else by, "q-error", yscale="log")
    keys = np.minimum(by_magnitude(table["count"].to_numpy()), _MOST_BUCKETS) if by == "count" else table[by]
    groups = table["q_error"].groupby(keys)
    means, places = groups.mean(), np.arange(groups.ngroups)
    axes.vlines(places, 1, np.maximum(means, groups.quantile(0.95)), color=_GUIDE, linewidth=0.8)
    axes.plot(places, groups.quantile(0.95), "o", color=_OURS, markerfacecolor="white", label="p95")
    axes.plot(places, means, "o", color=_OURS, label="mean")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    powers = (f"$<5^{{{power}}}$" if power != _MOST_BUCKETS else "more" for power in means.index)
    _name_groups(axes, list(powers) if by == "count" else _plain(means.index))
    _label_ratios(axes.yaxis)
    return figure


def interval_coverage(table: pd.DataFrame, by: str = "shape") -> Figure:
    """Plot how often the interval holds the count, over the answers that are not exact."""
    figure, axes = _axes(by, "counts within the interval", ylim=(0, 1.08))
    rest = table[~table["exact"]]
    shares = rest["count"].between(rest["low"], rest["high"]).groupby(rest[by]).mean()
    axes.bar_label(
        axes.bar(range(len(shares)), shares, color=_OURS, width=0.6), fmt="{:.0%}", padding=-14, color="white"
    )
    axes.axhline(COVERAGE, color=_OTHERS, linewidth=1, linestyle="--", label=f"aimed at: {COVERAGE:.0%}")
    axes.yaxis.set_major_formatter("{x:.0%}")
    figure.legend(loc="outside upper right", frameon=False)
    _name_groups(axes, _plain(shares.index))
    return figure


def stage_times(workdir: Location) -> Figure:
    """Plot the seconds that each stage took when it last ran."""
    seconds = {name: record.seconds for name, record in Workdir.open(workdir).state.stages.items()}
    figure, axes = _axes("seconds", "")
    axes.bar_label(axes.barh(list(seconds), list(seconds.values()), color=_OURS), fmt="{:,.0f}", padding=3)
    axes.margins(x=0.1)
    axes.invert_yaxis()
    return figure


def training_curve(workdir: Location) -> Figure:
    """Plot the losses of the last training, by epoch."""
    state = Workdir.open(workdir).state
    history = state.facts(TrainFacts).history if state.has_run(TrainFacts) else []
    figure, axes = _axes("epoch", "loss")
    epochs = [epoch.epoch for epoch in history]
    axes.plot(epochs, [epoch.training_loss for epoch in history], ".-", color=_OURS, label="training")
    axes.plot(epochs, [epoch.validation_loss for epoch in history], ".-", color=_OTHERS, label="validation")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def signed_q_error_by_estimator(comparison: Comparison) -> Figure:
    """Draw a box plot of estimate / count for each estimator, with whiskers at the 1st and 99th percentile."""
    figure, axes = _axes("estimate / true count", "", xscale="log")
    parts = ("whislo", "q1", "med", "q3", "whishi")
    boxes = [dict(zip(parts, row["ratios"], strict=True), label=name) for name, row in comparison.items()]
    axes.axvline(1, color=_GUIDE, linewidth=0.8)
    axes.bxp(boxes, orientation="horizontal", showfliers=False, medianprops={"color": _OURS, "linewidth": 2})
    axes.invert_yaxis()
    _label_ratios(axes.xaxis)
    return figure


def accuracy_against_time(comparison: Comparison) -> Figure:
    """Plot each estimator's geometric mean q-error against its mean time."""
    figure, axes = _axes("mean time for an estimate, in µs", "geometric mean q-error", xscale="log", yscale="log")
    points = {name: (max(row["seconds"] * 1e6, 0.1), row["geometric_mean"]) for name, row in comparison.items()}
    for name, point in points.items():
        style = {"color": _OURS, "s": 60} if name == "gnce" else {"color": _OTHERS, "s": 20}
        axes.scatter(*point, zorder=2, **style)  # type: ignore[arg-type]
    axes.margins(0.14)
    _label_ratios(axes.yaxis)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    _label_points(figure, axes, points)
    return figure


def _label_points(figure: Figure, axes: Axes, points: dict[str, tuple[float, float]]) -> None:
    """Put each label in the first position around its point where it covers nothing."""
    figure.draw_without_rendering()
    spots = axes.transData.transform(list(points.values()))
    taken: list[Any] = []
    places = [(7, 0, "left"), (-7, 0, "right"), *((0, up, "center") for up in (11, -11, 22, -22, 33))]
    for name, point in points.items():
        label = axes.annotate(name, point, (0, 0), textcoords="offset points", va="center", fontsize=9)
        label.set(color=_OURS if name == "gnce" else "black", weight="bold" if name == "gnce" else "normal")
        for across, up, side in places:
            label.set(position=(across, up), horizontalalignment=side)
            box = label.get_window_extent()
            is_inside = axes.bbox.x0 < box.x0 and box.x1 < axes.bbox.x1 and axes.bbox.y0 < box.y0
            if is_inside and not box.count_overlaps(taken) and not box.padded(2).count_contains(spots):
                break
        taken.append(box)
