"""`gnce rollback`: make an earlier model the live one. It needs no Spark."""

from gnce.estimator.model_directory import read_manifest
from gnce.lifecycle.failures import failure_recorded
from gnce.lifecycle.stored_settings import adopt_preset
from gnce.storage.decisions import Decision, record_decision, record_killed_run
from gnce.storage.locations import Location
from gnce.storage.locking import locked
from gnce.storage.state import Rollback
from gnce.storage.workdir import Workdir, model_folder, rollback_target


def roll_back(location: Location, version: int | None) -> Decision:
    """With no version, to the one that was live before."""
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
    """Whether a rollback chose the live model, and the graph in the tables has not changed since."""
    version, state = workdir.live_version(), workdir.state
    return version is not None and state.rollback == Rollback(version=version, graph=state.graph_signature)
