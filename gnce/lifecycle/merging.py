"""Merge triples that are added and removed by hand into the table `triples`."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.index.triple_blocks import POSITIONS, Triples
from gnce.pipeline.changes import CHANGES, CHANGES_SCHEMA, TRIPLES_SCHEMA, Outcome, rank_of, stored_groups
from gnce.pipeline.reading import REJECTS_SCHEMA, read_sources
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import Source
from gnce.storage.delta import DataFile, latest_version
from gnce.storage.facts import IngestFacts
from gnce.storage.parquet import read_batches, read_rows

_log = logging.getLogger(__name__)


def _keep_rejects(resources: Resources, files: list[DataFile]) -> None:
    if files:
        rows = read_rows([f"{resources.store}/{file.name}" for file in files]).to_pylist()
        resources.tables.append_rows("rejects", REJECTS_SCHEMA, rows, "file", "text")


def _explain(counts: Counter[str]) -> None:
    if counts["absent"] and not counts["gone"]:
        _log.info(f"None of the {counts['absent']:,} triples to remove is in the graph.")
    if counts["new_blank"]:
        _log.info(
            f"{counts['new_blank']:,} added triples hold a blank node. Such a node is new: "
            "a label in a change cannot name a node that the graph has."
        )


def _without_labels(rows: pa.Table | pa.RecordBatch) -> pa.Array:
    """Each triple as one text, with [] for any blank node."""
    terms = (rows[name].cast(pa.string()) for name in POSITIONS)
    return pc.binary_join_element_wise(*(pc.if_else(pc.starts_with(own, "_:"), "[]", own) for own in terms), " ")


def _check_blank_removals(resources: Resources, absent: list[Triples]) -> None:
    """A triple to remove that differs from one of the graph only in a blank node's label may be meant for that one."""
    if not absent:
        return
    wanted = _without_labels(pa.concat_tables(triples.to_table() for triples in absent)).combine_chunks()
    for batch in read_batches(resources.tables.files("triples"), list(POSITIONS)):
        stored = _without_labels(batch)
        if len(alike := stored.filter(pc.is_in(stored, wanted))):
            raise GnceError(
                f"The triple {alike[0].as_py()[:300]} cannot be removed: a blank node's label in a change cannot "
                "name a node that the graph has. None of the change was applied. Remove the triple from the source, "
                "or give the very file that added it."
            )


def _merge(
    resources: Resources, added: Sequence[Source], removed: Sequence[Source], settings: IngestSettings
) -> tuple[int, int]:
    tables, logged = resources.tables, latest_version(resources.store, CHANGES)
    batch = 0 if logged is None else logged + 1
    ranks = [rank_of(batch, True)] * len(added) + [rank_of(batch, False)] * len(removed)
    stored, keep_rejects = stored_groups(tables, "triples"), partial(_keep_rejects, resources)
    rules = resources.state.facts(IngestFacts).equal_literals
    outcome = read_sources(resources, [*added, *removed], settings, stored, keep_rejects, ranks, rules).outcome
    _check_blank_removals(resources, outcome.absent_blank)
    _explain(outcome.counts)
    if not outcome.rows:
        raise GnceError(f"The change would remove all {outcome.counts['gone']:,} triples. A graph needs at least one.")
    if outcome.changes:  # The log first, from which a run that is killed here is finished.
        tables.commit(CHANGES, CHANGES_SCHEMA, outcome.changes, replaces=False)
        _record_triples(resources, outcome)
    return outcome.counts["new"], outcome.counts["gone"]


def _record_triples(resources: Resources, outcome: Outcome) -> None:
    state, record = resources.state, resources.state.stages["ingest"]
    record.rows, record.signature = (
        resources.tables.commit("triples", TRIPLES_SCHEMA, outcome.triples),
        outcome.signature,
    )
    record.tables["triples"] = latest_version(resources.store, "triples")
    version = latest_version(resources.store, CHANGES)
    state.amend(replace(state.facts(IngestFacts), changes_version=version, has_changes=True))
    resources.workdir.save()


def apply_changes(
    resources: Resources, added: Sequence[Source], removed: Sequence[Source], settings: IngestSettings
) -> tuple[int, int]:
    """Returns how many triples were really added, and how many removed."""
    if resources.state.facts(IngestFacts).changes_version != latest_version(resources.store, CHANGES):
        stored = stored_groups(resources.tables, "triples", CHANGES)
        _record_triples(resources, read_sources(resources, [], settings, stored, lambda _: None).outcome)
    if not added and not removed:
        return 0, 0
    with resources.progress.stage("merge"):
        new, gone = _merge(resources, added, removed, settings)
    _log.info(f"{new:,} triples added, {gone:,} removed")
    return new, gone
