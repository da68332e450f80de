"""The stage `encode`: from the table `triples` to the tables `terms` (id, text) and `edges` (ids).

A term keeps its id for as long as the work directory lives. New terms are numbered after the known ones, in the order
of their text. Each part has some of the triples, and owns a range of texts. It asks the owners for the ids of its
triples' terms, and only integers come back.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import GnceError
from gnce.index.dictionary import UNKNOWN
from gnce.index.sorting import grouped
from gnce.index.triple_blocks import POSITIONS, TEXT, Triples, joined_texts
from gnce.numeric import Array
from gnce.pipeline.changes import stored_groups
from gnce.pipeline.jobs import DRIVER, Job, Sent, bundled, largest, of_kind
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.storage.delta import write_file
from gnce.storage.facts import EncodeFacts, IngestFacts
from gnce.storage.local import Store
from gnce.storage.parquet import RowGroup

TERMS_SCHEMA = pa.schema({"id": pa.int32(), "text": pa.string()})
EDGES_SCHEMA = pa.schema(dict.fromkeys(POSITIONS, pa.int32()))
_MAX_TERMS = UNKNOWN - 3 * MAX_PATTERNS  # A query's new entities take the ids after the graph's.
_SAMPLE_A_PART = 256
"""The terms that are sampled for each range of texts. More of them even the ranges out, and take longer to sort."""


class _Known(NamedTuple):
    """Terms of a range that have ids already."""

    ids: Array
    texts: pa.Array


class _IdRequest(NamedTuple):
    sender: int
    texts: pa.Array


class _IdReply(NamedTuple):
    range: int
    new_terms: int
    """The number of new terms in the whole range."""
    codes: Array
    """For each requested text: its id, or -1 - k for the range's new term k."""


class _Edges(NamedTuple):
    places: Array
    """As in `Triples`, but among the texts of the part's requests, end to end."""


class _NewTerms(NamedTuple):
    texts: pa.Array


def _read_triples(groups: Sequence[RowGroup]) -> Triples:
    return Triples.from_tables([group.read(encoded=POSITIONS) for group in groups])


def _find_borders(group: RowGroup, parts: int) -> Iterator[Sent]:
    """Yield the texts that cut the terms into ranges. Triples are hash-partitioned, so any row group is a
    fair sample.
    """
    terms = _read_triples([group]).terms
    sample = terms.take(np.random.default_rng(0).integers(len(terms), size=_SAMPLE_A_PART * parts)).sort()
    yield DRIVER, sample.take(_SAMPLE_A_PART * np.arange(1, parts))


def _by_range(texts: pa.Array, borders: pa.Array) -> Iterator[tuple[int, Array]]:
    """Yield each range with the positions of its texts, by a binary search for all the texts at once."""
    ranges = np.zeros(len(texts), np.int64)
    for bit in reversed(range(len(borders).bit_length())):
        further = np.minimum(ranges + (1 << bit), len(borders))
        ranges = np.where(pc.greater_equal(texts, borders.take(further - 1)), further, ranges)
    return grouped(ranges)


def _send_known(group: RowGroup, borders: pa.Array) -> Iterator[Sent]:
    table = group.read()
    ids, texts = table["id"].to_numpy(), table["text"].cast(TEXT).combine_chunks()
    return ((part, _Known(ids[rows], texts.take(rows))) for part, rows in _by_range(texts, borders))


def _request_ids(part: int, groups: Sequence[RowGroup], borders: pa.Array) -> Iterator[Sent]:
    """Send the terms of a part's triples to the owners of their ranges, and keep the triples for the last round."""
    triples, asked = _read_triples(groups), 0
    places = np.empty(len(triples.terms), np.int32)
    for target, rows in _by_range(triples.terms, borders):
        yield target, _IdRequest(part, triples.terms.take(rows))
        places[rows] = np.arange(asked, asked + len(rows))
        asked += len(rows)
    yield part, _Edges(places[triples.places])


def _assign_ids(parts: int, part: int, blocks: list[Any]) -> Iterator[Sent]:
    """Number the new terms of one range, and reply to every part, so that each learns how many there are."""
    yield from ((part, edges) for edges in of_kind(blocks, _Edges))
    requests, known = of_kind(blocks, _IdRequest), of_kind(blocks, _Known)
    texts, places = joined_texts([block.texts for block in requests + known])
    codes = np.full(len(texts), -1, np.int32)
    for block, own in zip(known, places[len(requests) :], strict=False):
        codes[own] = block.ids
    new = np.flatnonzero(codes < 0)
    new = new[pc.array_sort_indices(texts.take(new))]
    codes[new] = -1 - np.arange(len(new))
    asked = {request.sender: codes[own] for request, own in zip(requests, places, strict=False)}
    yield from ((sender, _IdReply(part, len(new), asked.get(sender, codes[:0]))) for sender in range(parts))
    yield part, _NewTerms(texts.take(new))


def _write_part(store: Store, known_terms: int, part: int, blocks: list[Any]) -> Iterator[Sent]:
    """Write a part's new terms and its edges, once the replies tell where each range's new ids start."""
    replies = sorted(of_kind(blocks, _IdReply), key=lambda reply: reply.range)
    firsts = np.cumsum([known_terms, *(reply.new_terms for reply in replies)])
    if firsts[-1] > _MAX_TERMS:
        raise GnceError(f"The graph has {firsts[-1]:,} terms, but the limit is {_MAX_TERMS:,}. Split it.")
    for (texts,) in of_kind(blocks, _NewTerms):
        if len(texts):
            ids = np.arange(firsts[part], firsts[part + 1], dtype=np.int32)
            yield DRIVER, ("terms", write_file(store, pa.table([ids, texts], TERMS_SCHEMA.names)))
    ids = np.concatenate([np.where(own.codes < 0, firsts[own.range] - 1 - own.codes, own.codes) for own in replies])
    for (places,) in of_kind(blocks, _Edges):
        yield DRIVER, ("edges", write_file(store, pa.table(list(ids.astype(np.int32)[places]), schema=EDGES_SCHEMA)))


def _borders(job: Job, groups: Sequence[RowGroup]) -> pa.Array:
    if job.parts == 1:
        return pa.array([], TEXT)
    return job.run([partial(_find_borders, largest(groups), job.parts)])[0]


@dataclass(frozen=True)
class EncodeStage(Stage):
    name, needs, tables = "encode", ("ingest",), ("terms", "edges")

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables = resources.tables
        triples, known = stored_groups(tables, "triples"), stored_groups(tables, "terms")
        count = sum(group.rows for group in known)
        job = resources.job(max(sum(group.rows for group in triples), count))
        borders = _borders(job, triples)
        tasks = [
            partial(_request_ids, part, groups, borders) for part, groups in enumerate(bundled(triples, job.parts))
        ]
        tasks += [partial(_send_known, group, borders) for group in known]
        files = job.run(tasks, partial(_assign_ids, job.parts), partial(_write_part, resources.store, count))
        if new := [file for table, file in files if table == "terms"]:
            count += tables.commit("terms", TERMS_SCHEMA, new, replaces=False)
        tables.commit("edges", EDGES_SCHEMA, [file for table, file in files if table == "edges"])
        return Result(count, EncodeFacts(terms=count, reading=resources.state.facts(IngestFacts).reading))
