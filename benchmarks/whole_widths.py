"""Measure the widths of whole queries' intervals that gnce ships. Do so again whenever their sampling changes.

python -m benchmarks.whole_widths WORKDIR... [--draws 2000] [--timeout SECONDS]

Queries are drawn as for training, sampled at the default effort and under each budget, and counted exactly. A work
directory whose live model is `compact` measures the summary's widths, and any other those of the index. The tables that
it prints last go into gnce/estimator/whole_widths.py.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

import gnce
from benchmarks.common import print_table
from gnce.bgp.probe.effort import ADAPTIVE
from gnce.config.settings import ProbeSettings
from gnce.estimator.intervals import MIN_EXAMPLES_PER_KIND
from gnce.estimator.whole_model import WHOLE_BUDGETS, WHOLE_KINDS, WholeQueryModel
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.logical_plan.lowering import lower
from gnce.storage.manifest import WholeWidths
from gnce.storage.workdir import Workdir, manifest_of
from gnce.training.whole_calibration import Errors, by_kind, with_own_error
from gnce.training.whole_examples import WholeExample, samples_by_work
from gnce.workload.whole.drawing import WHOLE_SHAPES, draw_whole_query
from gnce.workload.whole.survey import Survey

_SEED = 1 << 31  # Past the seeds that a pipeline may have.
_NORMAL_WIDTH = 1.645
"""Holds 90% of normal errors. It is the least for a kind with too few examples of its own."""
_LEAST_WIDTH = 1.0
"""Where nine estimates in ten happen to be right, the measured width is 0. Less would expect that of any graph."""


def _summary_of(path: Path) -> Graph | None:
    version = (workdir := Workdir.open(path)).live_version()
    return gnce.load(path).model.graph if version and manifest_of(workdir, version).preset == "compact" else None


def inexact_examples(path: Path, summary: Graph | None, draws: int, timeout: float) -> Iterator[WholeExample]:
    """Yield the samples that are not exact. Each has the work directory's name in place of a split."""
    graph, uncounted = Graph.open(Workdir.open(path).index()), 0
    survey, rows, works = Survey(graph), ProbeSettings().budget, () if summary else WHOLE_BUDGETS
    for query, shape, counts_rows in filter(None, (draw_whole_query(survey, _SEED, n) for n in range(draws))):
        plan, uncounted = lower(query, counts_rows), uncounted + 1
        with suppress(gnce.QueryError):  # Past the limit on time, or on memory.
            samples = dict(samples_by_work(summary or graph, plan, rows, works))
            count = (
                samples[ADAPTIVE].estimate if samples[ADAPTIVE].is_exact else count_query(graph, plan, True, timeout)
            )
            uncounted -= 1
            for work, sample in samples.items():
                if not sample.is_exact:
                    yield WholeExample(shape, path.name, "", counts_rows, float(count), sample, work)
    print(f"{path.name}: {uncounted:,} of {draws:,} queries could not be counted", file=sys.stderr)


def measured_widths(examples: Sequence[WholeExample], works: Sequence[int]) -> dict[int, dict[str, float]]:
    """A kind that is rare under a budget takes its examples under all budgets, and failing that those of all kinds."""
    overall, pooled, widths = max(Errors.of(examples).width(), _NORMAL_WIDTH), by_kind(examples), {}
    for work in works:
        widths[work] = dict.fromkeys(WHOLE_KINDS, overall)
        for kind, own in by_kind([example for example in examples if example.work == work]).items():
            if len(own) >= MIN_EXAMPLES_PER_KIND:
                widths[work][kind] = max(Errors.of(own).width(), _LEAST_WIDTH)
            elif len(pooled[kind]) >= MIN_EXAMPLES_PER_KIND:
                widths[work][kind] = max(Errors.of(pooled[kind]).width(), _NORMAL_WIDTH)
    return widths


def print_coverage(examples: Sequence[WholeExample], shipped: WholeQueryModel, measured: WholeQueryModel) -> None:
    def cell(group: Sequence[WholeExample], work: int) -> str:
        if not (own := [example for example in group if example.work == work]):
            return ""
        counts = np.array([example.solutions for example in own])
        answers = (np.array([m.with_work(work).predict(e.sample) for e in own]).T for m in (shipped, measured))
        shares = (f"{np.mean((lows <= counts) & (counts <= highs)):.0%}" for _, lows, highs in answers)
        return f"{' / '.join(shares)} of {len(own):,}"

    groups = {f"kind {kind}": own for kind, own in by_kind(examples).items()}
    groups |= {shape: [example for example in examples if example.shape == shape] for shape in WHOLE_SHAPES}
    groups |= {name: [e for e in examples if e.split == name] for name in dict.fromkeys(e.split for e in examples)}
    works = sorted({example.work for example in examples})
    rows = ([name, *(cell(own, work) for work in works)] for name, own in (groups | {"all": list(examples)}).items())
    print_table(["held by the shipped / the measured widths", *map(_name_of, works)], rows)


def _name_of(work: int) -> str:
    return "ADAPTIVE" if work == ADAPTIVE else f"1 << {work.bit_length() - 1}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdirs", type=Path, nargs="+")
    parser.add_argument("--draws", type=int, default=2000, help="for each work directory")
    parser.add_argument("--timeout", type=float, default=2, help="for a count; a query that passes it is left out")
    arguments = parser.parse_args()
    found, lines = defaultdict[bool, list[WholeExample]](list), []
    for path in arguments.workdirs:
        summary = _summary_of(path)
        found[summary is not None] += inexact_examples(path, summary, arguments.draws, arguments.timeout)
    for has_summary, examples in found.items():
        if not examples:
            raise SystemExit("Every sample is exact. Draw more queries, or give a larger graph.")
        measuring = examples if has_summary else with_own_error(examples)
        widths = measured_widths(measuring, (ADAPTIVE,) if has_summary else (ADAPTIVE, *WHOLE_BUDGETS))
        calibrated = {work: WholeWidths(plain_widths=own) for work, own in widths.items()}
        print_coverage(examples, WholeQueryModel(has_summary), WholeQueryModel(has_summary, None, calibrated))
        lines.append(f"{'SUMMARY' if has_summary else 'INDEX'}_WIDTHS = {{")
        lines += [f"    {_name_of(work)}: {tuple(round(w, 2) for w in own.values())}," for work, own in widths.items()]
        lines.append("}")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
