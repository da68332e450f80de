"""The commands that measure a model: beside others, in the paper's studies, and in its report."""

import importlib
import json
import sys
from argparse import Namespace
from contextlib import redirect_stdout

from gnce.cli.asking import prefixes_of
from gnce.cli.building import choices_of
from gnce.errors import GnceError, require_extras
from gnce.evaluation.comparison import aligned, comparison_rows
from gnce.storage.workdir import REPORT, Workdir


def compare(arguments: Namespace) -> None:
    require_extras("spark")
    from gnce.studies import comparing
    from gnce.studies.study import open_study

    given = arguments.workdir, arguments.queries, arguments.only, choices_of(arguments)
    with redirect_stdout(sys.stderr), open_study(*given, prefixes=prefixes_of(arguments)) as opened:
        comparison = comparing.compare(opened)
    if arguments.json:
        print(json.dumps(comparison))
        return
    print(f"q-errors on {comparison['gnce']['n']:,} queries. A failure is scored as an estimate of 1.\n")
    print(aligned(comparison_rows(comparison)))
    print(f"\nReport: {Workdir.open(arguments.workdir).store}/{REPORT}")


def study(arguments: Namespace) -> None:
    if arguments.only and arguments.name not in ("ablation", "timing"):
        raise GnceError(f"--only is for the studies ablation and timing. Leave it out for {arguments.name}.")
    require_extras("spark", "train")
    from gnce.studies.study import open_study

    module = importlib.import_module(f"gnce.studies.{arguments.name}")
    given = arguments.workdir, arguments.queries, arguments.only, choices_of(arguments)
    with redirect_stdout(sys.stderr), open_study(*given, prefixes=prefixes_of(arguments)) as opened:
        result = module.run(opened)
    print(json.dumps(result) if arguments.json else "\n\n".join(map(aligned, module.tables(result))))


def report(arguments: Namespace) -> None:
    require_extras("plots")
    from gnce.evaluation.report import write_report

    workdir = Workdir.open(arguments.workdir)
    write_report(workdir)
    print(f"{workdir.store}/{REPORT}")
