"""`gnce prune`: free the disk of old models, and of the files that no table holds any longer."""

from collections.abc import Mapping
from typing import Any

from pyspark.sql import SparkSession

from gnce.errors import GnceError
from gnce.lifecycle.failures import failure_recorded
from gnce.lifecycle.runs import open_amended
from gnce.storage.decisions import Decision, record_decision
from gnce.storage.delta import latest_version
from gnce.storage.locations import Location
from gnce.storage.manifest import MANIFEST
from gnce.storage.workdir import model_folder, published_versions


def prune(
    location: Location, keep: int, hours: float, overrides: Mapping[str, Any], spark: SparkSession | None = None
) -> Decision:
    """Remove all but the newest `keep` models and the live one, and the tables' history beyond `hours`."""
    if keep < 1 or not 0 <= hours < 1e6:
        raise GnceError(f"--keep is {keep} and --keep-hours {hours}, but they must be at least 1 and 0.")
    with failure_recorded(location, "prune"), open_amended(location, overrides, spark, "prune") as run:
        workdir, store = run.workdir, run.workdir.store
        removed = [version for version in published_versions(workdir)[:-keep] if version != workdir.live_version()]
        for version in removed:
            store.remove(f"{model_folder(version)}/{MANIFEST}")  # First, so that half a model is never listed.
            store.remove(model_folder(version))
        files = 0
        for table in store.names("tables"):
            if latest_version(store, table):  # One that was written once has nothing old.
                before = len(store.names(f"tables/{table}"))
                run.resources.tables.vacuum(table, hours)
                files += max(before - len(store.names(f"tables/{table}")), 0)
        reason = f"Removed {len(removed)} models, and {files:,} files that no table holds."
        return record_decision(workdir, "prune", "pruned", reason, models=removed, files=files)
