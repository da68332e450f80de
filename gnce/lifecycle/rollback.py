"""`gnce rollback`: make an earlier model the live one. It needs no Spark."""

from gnce.estimator.model_directory import read_manifest
from gnce.storage.decisions import Decision, record_decision
from gnce.storage.locations import Location
from gnce.storage.locking import locked
from gnce.storage.versions import rollback_target
from gnce.storage.workdir import Workdir, model_folder


def roll_back(location: Location, version: int | None) -> Decision:
    """With no version, to the one that was live before."""
    workdir = Workdir.open(location)
    with locked(workdir.store):
        target, previous = rollback_target(workdir, version), workdir.live_version()
        triples = read_manifest(workdir.store.fetch(model_folder(target))).graph.triples
        workdir.point_at(target)
        reason = f"Model {target} is live in place of {previous}, with its own graph of {triples:,} triples."
        return record_decision(workdir, "rollback", "rolled_back", reason, previous=previous)
