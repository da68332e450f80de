"""The commands that keep a published model current."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

from gnce.cli.building import choices_of
from gnce.errors import require_extras
from gnce.evaluation.metrics import figure
from gnce.storage.locking import locked
from gnce.storage.versions import describe_versions, read_decisions, record_decision, rollback_target
from gnce.storage.workdir import Workdir, model_folder


def _decide(arguments: Namespace, act: Callable[[], dict[str, Any]]) -> None:
    with redirect_stdout(sys.stderr):
        decision = act()
    print(json.dumps(decision) if arguments.json else "{outcome}: {reason}".format(**decision))


def update(arguments: Namespace) -> None:
    require_extras("spark")
    from gnce.lifecycle import updating

    changes = arguments.add, arguments.remove
    _decide(arguments, lambda: updating.update(arguments.workdir, *changes, choices_of(arguments), None))


def retrain(arguments: Namespace) -> None:
    require_extras("spark", "train")
    from gnce.lifecycle import retraining

    changes = arguments.add, arguments.remove, arguments.force
    _decide(arguments, lambda: retraining.retrain(arguments.workdir, *changes, choices_of(arguments), None))


def finetune(arguments: Namespace) -> None:
    require_extras("spark", "train")
    from gnce.cli.asking import prefixes_of
    from gnce.lifecycle import finetuning

    given = arguments.workdir, arguments.queries, choices_of(arguments), None, prefixes_of(arguments)
    _decide(arguments, lambda: finetuning.finetune(*given))


def prune(arguments: Namespace) -> None:
    require_extras("spark")
    from gnce.lifecycle import pruning

    kept = arguments.keep, arguments.keep_hours
    _decide(arguments, lambda: pruning.prune(arguments.workdir, *kept, choices_of(arguments)))


def export(arguments: Namespace) -> None:
    require_extras("spark")
    from gnce.lifecycle import exporting

    print("Wrote", ", ".join(exporting.export(arguments.workdir, arguments.schema, choices_of(arguments))))


def rollback(arguments: Namespace) -> None:
    from gnce.estimator.model_directory import read_manifest

    workdir = Workdir.open(arguments.workdir)
    with locked(workdir.store):
        version, previous = rollback_target(workdir, arguments.version), workdir.live_version()
        triples = read_manifest(workdir.store.fetch(model_folder(version)))["graph"]["triples"]
        workdir.point_at(version)
        reason = f"Model {version} is live in place of {previous}, with its own graph of {triples:,} triples."
        _decide(arguments, lambda: record_decision(workdir, "rollback", "rolled_back", reason, previous=previous))


def versions(arguments: Namespace) -> None:
    workdir = Workdir.open(arguments.workdir)
    if not arguments.json:
        print(f"{'version':>7}  {'':4}  {'created':25}  {'origin':8}  {'preset':7}  {'triples':>13}  mean q-error")
    for row in describe_versions(workdir):
        line = "{version:>7}  {0:4}  {created:25}  {origin:8}  {preset:7}  {triples:>13,}  {1}"
        print(
            json.dumps(row)
            if arguments.json
            else line.format("live" * row["live"], figure(row["scores"]["mean"]), **row)
        )


def history(arguments: Namespace) -> None:
    for decision in read_decisions(Workdir.open(arguments.workdir)):
        print(
            json.dumps(decision) if arguments.json else "{time}  {command:8}  {outcome:11}  {reason}".format(**decision)
        )
