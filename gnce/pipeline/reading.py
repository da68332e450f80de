"""Sources to distinct triples, with every line that cannot be read counted and kept."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.graph.triples import TEXT, Triples
from gnce.pipeline.changes import BASE, Outcome, claims_of, outcome_of, send_claims, settle_claims
from gnce.pipeline.jobs import DRIVER, ROWS_A_PART, Sent, of_kind
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import Source
from gnce.pipeline.splitting import Split, split_sources
from gnce.rdf.graphs.survey import Utf8Vote
from gnce.storage.delta import DataFile, write_file
from gnce.storage.local import Store
from gnce.storage.parquet import RowGroup

_log = logging.getLogger(__name__)

REJECTS_SCHEMA = pa.schema({"file": pa.string(), "line": pa.int64(), "reason": pa.string(), "text": pa.string()})
_ALWAYS_TOLERATED = 100  # Rejected lines, so that a stray one in a small file is no large share.
_READ, _REJECTED, _SLOPPY = "read", "rejected", "sloppy"


class Reading(NamedTuple):
    outcome: Outcome
    read: int
    rejected: int
    sloppy: int


class _Problem(NamedTuple):
    line: int
    """Counted from 1 within its split."""
    reason: str
    text: str


@dataclass
class _Tally:
    """What one split held."""

    split: int
    file: int
    name: str
    has_own_numbers: bool
    lines: int = 0
    against_utf8: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    firsts: dict[str, _Problem] = field(default_factory=dict)


class _Rejects(NamedTuple):
    split: int
    problems: list[_Problem]


def _problems(lines: pa.Array, parsed: pa.Table, before: int) -> list[_Problem]:
    found = zip(parsed["row"].to_pylist(), parsed["problem"].to_pylist(), strict=True)
    return [_Problem(before + row + 1, reason, lines[row].as_py().decode(errors="replace")) for row, reason in found]


def _scoped(triples: Triples, scope: str) -> Triples:
    """A blank node's label holds only within its file."""
    if not pc.any(is_blank := pc.starts_with(triples.terms, "_:")).as_py():
        return triples
    scoped = pc.utf8_replace_slice(triples.terms, 2, 2, f"{scope}.")
    return triples._replace(terms=pc.if_else(is_blank, scoped, triples.terms).cast(TEXT))


def _read_split(number: int, split: Split, rank: int, parts: int) -> Iterator[Sent]:
    """A change's blank nodes are named after its content, so that the same change brings the same nodes."""
    tally, vote, held = _Tally(number, split.file, split.name, split.has_own_numbers), Utf8Vote(), []
    scope = f"f{split.file}" if rank == BASE else f"c{split.digest}"
    for lines in split.read(vote.add):
        parsed = split.dialect.parse(lines)
        if parsed["problem"].null_count < len(parsed):
            is_read = parsed["subject"].is_valid()
            rejects = _problems(lines, parsed.filter(pc.invert(is_read)), tally.lines)
            sloppy = parsed.filter(pc.and_(is_read, parsed["problem"].is_valid()))
            for kind, found in ((_REJECTED, rejects), (_SLOPPY, _problems(lines, sloppy.slice(0, 1), tally.lines))):
                if found:
                    tally.firsts.setdefault(kind, found[0])
            tally.counts.update({_REJECTED: len(rejects), _SLOPPY: len(sloppy)})
            parsed = parsed.filter(is_read)
            if rejects:
                yield number % parts, _Rejects(number, rejects)
        tally.lines += len(lines)
        tally.counts[_READ] += len(parsed)
        held.append(parsed)
        if sum(map(len, held)) >= ROWS_A_PART:
            yield from send_claims(_scoped(Triples.from_tables(held), scope), rank, parts)
            held.clear()
    yield from send_claims(_scoped(Triples.from_tables(held), scope), rank, parts)
    tally.against_utf8 = vote.against * (split.digest is None)
    yield from ((part, tally) for part in (DRIVER, *range(parts)))  # Any part may have later lines to number.


def _located(tallies: Sequence[_Tally], split: int, problems: Sequence[_Problem]) -> list[dict[str, Any]]:
    """Rows of `rejects`. Only a file that is read line by line has line numbers."""
    [own] = (tally for tally in tallies if tally.split == split)
    before = sum(tally.lines for tally in tallies if tally.file == own.file and tally.split < split)
    return [
        {"file": own.name, "line": before + line if own.has_own_numbers else None, "reason": reason, "text": text}
        for line, reason, text in problems
    ]


def _write_part(store: Store, part: int, blocks: list[Any]) -> Iterator[Sent]:
    yield from settle_claims(store, blocks)
    if rejects := of_kind(blocks, _Rejects):
        tallies = of_kind(blocks, _Tally)
        groups = (pa.Table.from_pylist(_located(tallies, *own), REJECTS_SCHEMA) for own in rejects)
        yield DRIVER, write_file(store, groups)


def read_sources(
    resources: Resources,
    sources: Sequence[Source],
    settings: IngestSettings,
    stored: Sequence[RowGroup],
    keep_rejects: Callable[[list[DataFile]], object],
    ranks: Sequence[int] | None = None,
) -> Reading:
    """Together with `stored` rows of `triples` or `changes`. With a rank for each, the sources are changes."""
    surveyed = set(range(len(sources)) if ranks else [])
    while True:
        splits, job = split_sources(resources, sources, settings, surveyed, sum(group.rows for group in stored))
        ranked = [(split, ranks[split.file] if ranks else BASE) for split in splits]
        tasks = [partial(_read_split, number, *own, job.parts) for number, own in enumerate(ranked)]
        reports = job.run([*tasks, *claims_of(stored, job.parts)], partial(_write_part, resources.store))
        tallies, votes = sorted(of_kind(reports, _Tally), key=lambda tally: tally.split), Counter[int]()
        for tally in tallies:
            votes[tally.file] += tally.against_utf8
        if settings.encoding or settings.strict or not +votes:
            break
        surveyed |= set(+votes)  # They turned out not to be UTF-8.
    counts = sum((tally.counts for tally in tallies), Counter[str]())
    keep_rejects(of_kind(reports, DataFile))
    for number, source in enumerate(sources):
        _check_source(settings, source, [tally for tally in tallies if tally.file == number], bool(ranks))
    if counts[_REJECTED]:
        _report_rejects(settings, resources.store, counts[_REJECTED], counts[_READ], _first_of(tallies, _REJECTED))
    if counts[_SLOPPY]:
        _report_sloppy(settings, counts[_SLOPPY], _first_of(tallies, _SLOPPY))
    return Reading(outcome_of(reports), counts[_READ], counts[_REJECTED], counts[_SLOPPY])


def _first_of(tallies: Sequence[_Tally], kind: str) -> str:
    own = next(tally for tally in tallies if kind in tally.firsts)
    [first] = _located(tallies, own.split, [own.firsts[kind]])
    place = f"{first['file']}, line {first['line']}" if first["line"] else first["file"]
    return f"{place}: {first['reason']}: {first['text'][:120]!r}"


def _check_source(settings: IngestSettings, source: Source, tallies: Sequence[_Tally], is_change: bool) -> None:
    """A failed download may leave an empty file, or an error in JSON. A day's change may well be empty."""
    if any(tally.counts[_READ] for tally in tallies):
        return
    if any(tally.counts[_REJECTED] for tally in tallies):
        first = _first_of(tallies, _REJECTED)
        raise GnceError(f"No line of {source.name} holds a triple ({first}). Mend it, or set ingest.format.")
    is_suspect = source.kind in ("jsonld", "rdfxml") or not (source.size or is_change)
    if is_suspect and not settings.graphs:
        raise GnceError(f"There is no triple in {source.name}: it is empty. Fetch it again, or leave it out.")
    _log.warning(f"{source.name} gives no triple.")


def _report_rejects(settings: IngestSettings, store: Store, rejected: int, read: int, first: str) -> None:
    found = f"{rejected:,} of {read + rejected:,} lines cannot be read, and are in {store}/tables/rejects"
    limit = settings.max_rejected_share
    if settings.strict:
        raise GnceError(f"{found}. The first: {first}. Mend them, or turn ingest.strict off.")
    if rejected > limit * (read + rejected) and (rejected > min(_ALWAYS_TOLERATED, read) or limit == 0):
        raise GnceError(f"{found}. The first: {first}. Mend them, or raise ingest.max_rejected_share from {limit}.")
    _log.warning(f"{found}. The first: {first}")


def _report_sloppy(settings: IngestSettings, sloppy: int, first: str) -> None:
    found = f"{sloppy:,} triples that a strict parser refuses. The first: {first}"
    if settings.strict:
        raise GnceError(f"There are {found}. Mend them, or turn ingest.strict off.")
    _log.warning(f"kept {found}")
