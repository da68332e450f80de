"""What a source must pass before it replaces the graph in the tables."""

from collections.abc import Sequence

from gnce.pipeline.changes import CHANGES, stored_groups
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import Source
from gnce.storage.decisions import SourceRefusedError, SourceSize
from gnce.storage.facts import IngestFacts
from gnce.storage.parquet import read_batches


def triples_at_last_reading(resources: Resources) -> int:
    """Of the source alone: the table `triples`, less what was added by hand and plus what was removed."""
    tables, state = resources.tables, resources.state
    count = sum(group.rows for group in stored_groups(tables, "triples"))
    if not tables.exists(CHANGES):
        return count
    for changes in read_batches(tables.files(CHANGES), ["is_added", "batch"]):
        is_added = changes["is_added"].to_numpy(zero_copy_only=False)
        if state.has_run(IngestFacts):  # A killed update may have logged a batch that `triples` lacks.
            merged = state.facts(IngestFacts).changes_version
            is_added = is_added[changes["batch"].to_numpy() <= (-1 if merged is None else merged)]
        count += int((~is_added).sum() - is_added.sum())
    return count


def check_delta_logs(resources: Resources, sources: Sequence[Source]) -> None:
    """Without its log, as in the middle of a copy, a table's folder is Parquet that still holds the deleted rows."""
    state = resources.state
    for folder in state.facts(IngestFacts).delta_folders if state.has_run(IngestFacts) else []:
        if any(own.kind != "delta" and f"{own.name}/".startswith(f"{folder.rstrip('/')}/") for own in sources):
            raise SourceRefusedError(
                f"{folder} was a Delta table, but has lost its _delta_log, so deleted rows would come back. "
                "Restore it, or give --force to read the folder as plain Parquet."
            )


def check_shrinkage(triples: int, before: int, max_shrink: float) -> None:
    if triples < before and (lost := (before - triples) / before) > max_shrink:
        raise SourceRefusedError(
            f"The source has shrunk from {before:,} triples to {triples:,}, a loss of {lost:.1%}, but "
            f"update.max_shrink is {max_shrink}. The graph and the live model stay as they were. "
            "Restore the source, or give --force to accept the loss.",
            SourceSize(triples=triples, triples_before=before),
        )
