"""The commands that measure a model: alone, beside others, in the paper's studies, and in its report."""

import importlib
import json
import sys
from contextlib import redirect_stdout
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from gnce.cli.flags import (
    WORKLOAD_FORMATS,
    EstimationFlags,
    JsonFlag,
    PrefixesFlag,
    RowsFlag,
    SettingFlags,
    WorkdirFlag,
    comma_separated,
    read_prefixes,
    text,
    texts,
)
from gnce.errors import GnceError, require_extras
from gnce.storage.locations import Location

WorkloadsFlag = Annotated[tuple[Location, ...], texts("FILE", 'Queries with their true counts, "y". May be repeated.')]
StudyArgument = Annotated[
    Literal["inductive", "ablation", "timing", "finetuning"],
    Parameter(help="Of new entities, of presets without their parts, of speed, or of training on a workload."),
]


def evaluate(
    *,
    workdir: WorkdirFlag,
    queries: Annotated[Location, text("FILE", WORKLOAD_FORMATS)],
    prefixes: PrefixesFlag = None,
    as_json: JsonFlag = False,
    rows: RowsFlag = False,
    estimation: EstimationFlags = EstimationFlags(),
) -> None:
    """Score the model on queries with their true count, "y"."""
    from gnce.evaluation.labelled import answered, score_answers
    from gnce.workload.files import read_workload

    estimator = estimation.load(workdir, read_prefixes(prefixes))
    entries = read_workload(queries, estimator.prefixes, rows)
    workload, answers = answered(estimator, entries, queries, estimation.open_world, rows)
    scores = score_answers(workload.counts, answers) | {"failed": len(entries) - len(answers)}
    print(json.dumps(scores) if as_json else _describe_scores(scores))


def _describe_scores(scores: dict[str, Any]) -> str:
    from gnce.evaluation.metrics import SHOWN, figure

    size = f"{scores['n']:,} queries"
    if scores["failed"]:
        size += f", and {scores['failed']:,} that could not be scored"
    errors = "q-error: " + ", ".join(f"{key} {figure(scores[key])}" for key in SHOWN)
    certainty = f"{scores['exact']:.1%} are exact"
    if scores["coverage"] is not None:
        certainty += f"; the interval holds the count for {scores['coverage']:.1%} of the rest"
    lines = [size, errors, certainty]
    if scores["outside_bounds"]:
        lines.append(f"counts outside the bounds: {scores['outside_bounds']:,}. Check their graph, and --rows.")
    return "\n".join(lines)


def compare(
    *,
    workdir: WorkdirFlag,
    queries: WorkloadsFlag,
    only: Annotated[
        tuple[str, ...] | None,
        comma_separated("NAME,...", "Baselines, such as wanderjoin,cset. A wrong name lists them all."),
    ] = None,
    prefixes: PrefixesFlag = None,
    as_json: JsonFlag = False,
    rows: RowsFlag = False,
    settings: SettingFlags = SettingFlags(),
) -> None:
    """Score the model beside other estimators."""
    require_extras("spark")
    from gnce.evaluation.comparison import comparison_rows
    from gnce.evaluation.tables import aligned
    from gnce.storage.workdir import REPORT, Workdir
    from gnce.studies import comparing
    from gnce.studies.study import open_study

    with (
        redirect_stdout(sys.stderr),
        open_study(workdir, queries, only, settings.overrides(), prefixes=read_prefixes(prefixes), rows=rows) as opened,
    ):
        comparison = comparing.compare(opened)
    if as_json:
        print(json.dumps(comparison))
        return
    print(f"q-errors on {comparison['gnce']['n']:,} queries. A failure is scored as an estimate of 1.\n")
    print(aligned(comparison_rows(comparison)))
    print(f"\nReport: {Workdir.open(workdir).store}/{REPORT}")


def study(
    name: StudyArgument,
    /,
    *,
    workdir: WorkdirFlag,
    queries: WorkloadsFlag,
    only: Annotated[
        tuple[str, ...] | None, comma_separated("NAME,...", "Baselines for timing, or presets for ablation.")
    ] = None,
    prefixes: PrefixesFlag = None,
    as_json: JsonFlag = False,
    settings: SettingFlags = SettingFlags(),
) -> None:
    """Repeat one of the paper's studies. The live model stays."""
    if only and name not in ("ablation", "timing"):
        raise GnceError(f"--only is for the studies ablation and timing. Leave it out for {name}.")
    require_extras("spark", "train")
    from gnce.evaluation.tables import aligned
    from gnce.studies.study import open_study

    module = importlib.import_module(f"gnce.studies.{name}")
    with (
        redirect_stdout(sys.stderr),
        open_study(workdir, queries, only, settings.overrides(), prefixes=read_prefixes(prefixes)) as opened,
    ):
        result = module.run(opened)
    print(json.dumps(result) if as_json else "\n\n".join(map(aligned, module.tables(result))))


def report(*, workdir: WorkdirFlag) -> None:
    """Write the live model's report.html again."""
    require_extras("plots")
    from gnce.evaluation.report import write_report
    from gnce.storage.workdir import REPORT, Workdir

    opened = Workdir.open(workdir)
    write_report(opened)
    print(f"{opened.store}/{REPORT}")
