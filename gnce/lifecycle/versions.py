"""`gnce versions` and `gnce rollback`: list the published models, and make an earlier one live. Neither needs Spark."""

from typing import Any

from gnce.lifecycle.failures import failure_recorded
from gnce.lifecycle.stored_settings import adopt_preset
from gnce.storage.decisions import Decision, read_decisions, record_decision, record_killed_run
from gnce.storage.locations import Location
from gnce.storage.locking import locked
from gnce.storage.manifest import Scores
from gnce.storage.state import Rollback
from gnce.storage.workdir import STATE, Workdir, manifest_of, model_folder, published_versions, rollback_target


def describe_versions(workdir: Workdir) -> list[dict[str, Any]]:
    """Describe each published model. It has scores only if they were measured with it on its own graph."""
    live, manifests = workdir.live_version(), {n: manifest_of(workdir, n) for n in published_versions(workdir)}
    fresh = _scores_on_fresh_queries(workdir)
    return [
        {
            "version": version,
            "live": version == live,
            "created": manifest.created,
            "origin": manifest.origin,
            "parent": manifest.parent,
            "preset": manifest.preset,
            "triples": manifest.graph.triples,
            # The scores in an updated model's manifest are from the training of its weights, on an earlier graph.
            "scores": fresh.get(version) if manifest.origin == "update" else manifest.scores["all"],
        }
        for version, manifest in manifests.items()
    ]


def _scores_on_fresh_queries(workdir: Workdir) -> dict[int | None, Scores]:
    """Return the scores of each version that a retraining scored and then left live."""
    return {
        decision.live: decision.details["scores"]["live"]
        for decision in read_decisions(workdir)
        if decision.command == "retrain" and decision.outcome != "published" and "scores" in decision.details
    }


def roll_back(location: Location, version: int | None) -> Decision:
    """Make a version live or, with none given, the one that was live before. Return the recorded decision."""
    from gnce.estimator.model_directory import read_manifest  # It imports numba, which a listing does without.

    store = Workdir.open(location).store
    with failure_recorded(location, "rollback"), locked(store):
        workdir = Workdir(store)
        record_killed_run(workdir)
        target, previous = rollback_target(workdir, version), workdir.live_version()
        manifest = read_manifest(store.fetch(model_folder(target)))
        workdir.state.rollback = Rollback(version=target, graph=workdir.state.graph_signature)
        adopt_preset(workdir.state, manifest)
        workdir.save()
        workdir.point_at(target)
        triples = manifest.graph.triples
        reason = f"Model {target} is live in place of {previous}, with its own graph of {triples:,} triples."
        return record_decision(workdir, "rollback", "rolled_back", reason, previous=previous)


def rollback_stands(workdir: Workdir) -> bool:
    """Return whether a rollback chose the live model, and the graph in the tables has not changed since."""
    version, state = workdir.live_version(), workdir.state
    return version is not None and state.rollback == Rollback(version=version, graph=state.graph_signature)


def upgraded(workdir: Workdir) -> Workdir:
    """Return the directory, with any rollback by gnce 0.1 added to its state.

    That release changed the live model without a note in the state, so this reads it from the history. Later releases
    always write the key `rollback`, and their state is left alone.
    """
    state, live = workdir.state, workdir.live_version()
    if live is None or "rollback" in (workdir.read(STATE) or {}) or live not in (known := published_versions(workdir)):
        return workdir
    ended_well = (decision for decision in read_decisions(workdir) if decision.outcome not in ("failed", "refused"))
    decisions = [decision for decision in ended_well if decision.command in ("rollback", "update")]
    is_rolled_back = any((last.outcome, last.live) == ("rolled_back", live) for last in decisions[-1:])
    if is_rolled_back:  # The newest model tells which graph the tables then held.
        state.rollback = Rollback(version=live, graph=manifest_of(workdir, known[-1]).graph.signature)
    manifest = manifest_of(workdir, live)
    # The stored preset may also be that of a run which is not finished. It stays, unless it would give triples away.
    if is_rolled_back or manifest.preset == "compact":
        adopt_preset(state, manifest)
    return workdir
