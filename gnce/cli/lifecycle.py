"""The commands that keep a published model current. They print only their decision on standard output."""

import json
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from gnce.cli.flags import (
    WORKLOAD_FORMATS,
    ChangeFlags,
    JsonFlag,
    PrefixesFlag,
    SettingFlags,
    WorkdirFlag,
    read_prefixes,
    switch,
    text,
    whole_number,
)
from gnce.errors import require_extras
from gnce.storage.locations import Location

if TYPE_CHECKING:
    from gnce.storage.decisions import Decision


def _print_decision(decision: "Decision", as_json: bool) -> None:
    print(json.dumps(decision.to_json()) if as_json else f"{decision.outcome}: {decision.reason}")


def update(
    *,
    workdir: WorkdirFlag,
    changes: ChangeFlags = ChangeFlags(),
    force: Annotated[bool, switch("Go on though the source has shrunk, is missing or cannot be followed.")] = False,
    as_json: JsonFlag = False,
    settings: SettingFlags = SettingFlags(),
) -> None:
    """Change the graph, and publish the same weights over it."""
    require_extras("spark")
    from gnce.lifecycle import updating

    with redirect_stdout(sys.stderr):
        decision = updating.update(workdir, changes.add, changes.remove, settings.overrides(), None, force)
    _print_decision(decision, as_json)


def retrain(
    *,
    workdir: WorkdirFlag,
    changes: ChangeFlags = ChangeFlags(),
    force: Annotated[bool, switch("Train even with no drift, and pass the source as update --force does.")] = False,
    as_json: JsonFlag = False,
    settings: SettingFlags = SettingFlags(),
) -> None:
    """Update, and train again if the model has drifted."""
    require_extras("spark", "train")
    from gnce.lifecycle import retraining

    with redirect_stdout(sys.stderr):
        decision = retraining.retrain(workdir, changes.add, changes.remove, force, settings.overrides(), None)
    _print_decision(decision, as_json)


def finetune(
    *,
    workdir: WorkdirFlag,
    queries: Annotated[Location, text("FILE", WORKLOAD_FORMATS)],
    prefixes: PrefixesFlag = None,
    as_json: JsonFlag = False,
    settings: SettingFlags = SettingFlags(),
) -> None:
    """Train on a query log, and publish if that helps."""
    require_extras("spark", "train")
    from gnce.lifecycle import finetuning

    with redirect_stdout(sys.stderr):
        decision = finetuning.finetune(workdir, queries, settings.overrides(), None, read_prefixes(prefixes))
    _print_decision(decision, as_json)


def versions(*, workdir: WorkdirFlag, as_json: JsonFlag = False) -> None:
    """List the published models."""
    from gnce.evaluation.metrics import figure
    from gnce.evaluation.tables import aligned
    from gnce.lifecycle.versions import describe_versions
    from gnce.storage.workdir import Workdir

    models = describe_versions(Workdir.open(workdir))
    if as_json:
        for model in models:
            print(json.dumps(model))
        return
    header = ["version", "", "created", "origin", "preset", "triples", "mean q-error"]
    rows = [
        [
            str(model["version"]),
            "live" if model["live"] else "",
            model["created"],
            model["origin"],
            model["preset"],
            f"{model['triples']:,}",
            figure(model["scores"]["mean"]) if model["scores"] else "-",
        ]
        for model in models
    ]
    print(aligned([header, *rows], left=(1, 2, 3, 4)))


def history(*, workdir: WorkdirFlag, as_json: JsonFlag = False) -> None:
    """List what was decided and why, and each run that failed."""
    from gnce.evaluation.tables import aligned
    from gnce.storage.decisions import read_decisions
    from gnce.storage.workdir import Workdir

    decisions = read_decisions(Workdir.open(workdir))
    if as_json:
        for decision in decisions:
            print(json.dumps(decision.to_json()))
    elif decisions:
        rows = [[decision.time, decision.command, decision.outcome, decision.reason] for decision in decisions]
        print(aligned(rows, left=range(4)))


def rollback(
    version: Annotated[int | None, whole_number("VERSION", "If not given, the one that was live before.")] = None,
    /,
    *,
    workdir: WorkdirFlag,
    as_json: JsonFlag = False,
) -> None:
    """Make an earlier model the live one."""
    from gnce.lifecycle.versions import roll_back

    _print_decision(roll_back(workdir, version), as_json)


def prune(
    *,
    workdir: WorkdirFlag,
    keep: Annotated[int, whole_number("N", "The newest models to keep beside the live one.")] = 5,
    keep_hours: Annotated[float, Parameter(metavar="H", help="Hours of the tables' history to keep.")] = 168,
    as_json: JsonFlag = False,
    settings: SettingFlags = SettingFlags(),
) -> None:
    """Remove old models, and files that no table holds."""
    require_extras("spark")
    from gnce.lifecycle import pruning

    with redirect_stdout(sys.stderr):
        decision = pruning.prune(workdir, keep, keep_hours, settings.overrides())
    _print_decision(decision, as_json)


def export(
    *,
    workdir: WorkdirFlag,
    schema: Annotated[str, text("CATALOG.SCHEMA", "Gets the tables gnce_*.")],
    settings: SettingFlags = SettingFlags(),
) -> None:
    """Copy scores, decisions and vectors into a catalog."""
    require_extras("spark")
    from gnce.lifecycle import exporting

    print("Wrote", ", ".join(exporting.export(workdir, schema, settings.overrides())))
