"""Counts the lines that were read and rejected, and turns the counts into warnings and errors."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.ingest.formats.ntriples import NOT_UTF8, QUOTED, text_of
from gnce.ingest.formats.signed_changes import DELETED_ROW, deleted_row_error, refuse_signed_text, signed_form
from gnce.ingest.lines import NAME_THE_ENCODING
from gnce.ingest.sources import SMALL, SPARK_KINDS, Source
from gnce.rdf.files import SAVE_AS_UTF8, undecodable
from gnce.storage.local import Store

_log = logging.getLogger(__name__)

READ, REJECTED, NONCONFORMING, SET_ASIDE = "read", "rejected", "nonconforming", "set aside"
"""What becomes of a line. A nonconforming one is read, though a strict parser refuses it. One with a quoted triple is
set aside: it is not read, but does not count toward the limit on rejects.
"""
_UNDECODABLE, _SIGNED = "undecodable", "signed"


class Problem(NamedTuple):
    line: int
    """The line's number within its split, from 1."""
    reason: str
    text: str


@dataclass
class SplitReport:
    """What one task found in one split."""

    key: tuple[int, int]
    """The source's position in the list of sources, and the split's in the list of splits."""
    name: str
    has_line_numbers: bool
    lines: int = 0
    may_be_turtle: bool = False
    counts: Counter[str] = field(default_factory=Counter)
    first_problems: dict[str, Problem] = field(default_factory=dict)

    def add(self, lines: pa.Array, parsed: pa.Table, first_row: int = 0) -> list[Problem]:
        """Count a batch, and return its rejected lines. The lines of this split start at `first_row` in the batch."""
        is_read, rejects = parsed["subject"].is_valid(), []
        if parsed["problem"].null_count < len(parsed):
            nonconforming = parsed.filter(pc.and_(is_read, parsed["problem"].is_valid()))
            rejects = _problems(lines, parsed.filter(pc.invert(is_read)), self.lines - first_row)
            quoted, faulty = ([row for row in rejects if (row.reason == QUOTED) is side] for side in (True, False))
            first_nonconforming = _problems(lines, nonconforming.slice(0, 1), self.lines - first_row)
            for kind, found in (
                (REJECTED, faulty),
                (SET_ASIDE, quoted),
                (NONCONFORMING, first_nonconforming),
                (_UNDECODABLE, [row for row in faulty if row.reason == NOT_UTF8]),
                (_SIGNED, [row for row in faulty if row.reason == DELETED_ROW or signed_form(row.text)]),
            ):
                if found:
                    self.first_problems.setdefault(kind, found[0])
            self.counts.update({REJECTED: len(faulty), SET_ASIDE: len(quoted), NONCONFORMING: len(nonconforming)})
        self.counts[READ] += len(parsed) - len(rejects)
        return rejects


def _problems(lines: pa.Array, parsed: pa.Table, before: int) -> list[Problem]:
    found = zip(parsed["row"].to_pylist(), parsed["problem"].to_pylist(), strict=True)
    return [Problem(before + row + 1, reason, text_of(lines[row].as_py())) for row, reason in found]


class ReadReport:
    """The reports of all splits, from which lines get their numbers within whole files."""

    def __init__(self, splits: Iterable[SplitReport]) -> None:
        self.by_source = defaultdict[int, list[SplitReport]](list)
        self._starts = dict[tuple[int, int], tuple[SplitReport, int]]()
        self.counts, lines = Counter[str](), Counter[int]()
        for split in sorted(splits, key=lambda split: split.key):
            self.by_source[file := split.key[0]].append(split)
            self._starts[split.key] = split, lines[file]
            lines[file] += split.lines
            self.counts.update(split.counts)

    def reject_rows(self, key: tuple[int, int], problems: Sequence[Problem]) -> list[dict[str, Any]]:
        """Turn one split's problems into rows of the table `rejects`. Converted files have no line numbers."""
        split, before = self._starts[key]
        name, is_numbered = split.name, split.has_line_numbers
        return [
            {"file": name, "line": before + line if is_numbered else None, "reason": reason, "text": text}
            for line, reason, text in problems
        ]

    def _first_reject(self, kind: str, file: int | None = None) -> dict[str, Any] | None:
        splits = (split for split, _ in self._starts.values()) if file is None else self.by_source.get(file, [])
        first = next((split for split in splits if kind in split.first_problems), None)
        return self.reject_rows(first.key, [first.first_problems[kind]])[0] if first else None

    def _first(self, kind: str, file: int | None = None) -> str:
        """Describe the first problem of this kind, in one source or in all."""
        first = self._first_reject(kind, file)
        assert first is not None
        place = f"{first['file']}, line {first['line']}" if first["line"] else first["file"]
        return f"{place}: {first['reason']}: {first['text'][:120]!r}"

    def check_source(
        self, number: int, source: Source, settings: IngestSettings, is_change: bool, store: Store
    ) -> None:
        """Raise if a source is unusable. Each is checked by itself, so that a large good file hides no broken one."""
        if first := self._first_reject(_UNDECODABLE, number):
            advice = (
                f"{SAVE_AS_UTF8} The row: {first['text'][:120]!r}" if source.kind in SPARK_KINDS else NAME_THE_ENCODING
            )
            raise undecodable(source.name, "utf-8", first["line"], advice)
        if first := self._first_reject(_SIGNED, number):
            if first["reason"] == DELETED_ROW:
                raise deleted_row_error(source.name, first["text"])
            refuse_signed_text(f"{source.name} holds {first['text'][:120]!r}. That", first["text"])
        self._check_not_empty(number, source, settings, is_change)
        splits, limit = self.by_source.get(number, []), settings.max_rejected_share
        counts = sum((split.counts for split in splits), Counter[str]())
        lines = counts[READ] + counts[REJECTED] + counts[SET_ASIDE]
        if settings.graphs:  # Lines of other graphs are good ones too.
            lines = max(lines, sum(split.lines for split in splits))
        if counts[REJECTED] and counts[REJECTED] / lines > limit and not settings.strict:
            raise GnceError(
                f"{counts[REJECTED]:,} of {lines:,} lines of {source.name} cannot be read, and are in "
                f"{store}/tables/rejects. The first: {self._first(REJECTED, number)}. Mend them, or raise "
                f"ingest.max_rejected_share from {limit}."
            )

    def _check_not_empty(self, number: int, source: Source, settings: IngestSettings, is_change: bool) -> None:
        """Refuse an empty source that looks like a failed download, and warn of any other. A change may be empty."""
        splits = self.by_source.get(number, [])
        has_triples = any(split.counts[READ] + split.counts[SET_ASIDE] for split in splits)
        if has_triples or (source.kind == SMALL and not splits):
            return
        if any(split.counts[REJECTED] for split in splits):
            first = self._first(REJECTED, number)
            raise GnceError(f"No line of {source.name} holds a triple ({first}). Mend it, or set ingest.format.")
        if source.kind == "jsonld" and not settings.graphs:
            raise GnceError(f"There is no triple in {source.name}. As JSON-LD, it needs a @context for its keys.")
        if (source.kind == "rdfxml" or not (source.size or is_change)) and not settings.graphs:
            raise GnceError(f"There is no triple in {source.name}: it is empty. Fetch it again, or leave it out.")
        chosen = f" in the graphs {settings.graphs}" if settings.graphs else ""
        _log.warning(f"there is no triple in {source.name}{chosen}.")

    def summarize(self, settings: IngestSettings, store: Store) -> None:
        """Warn of the problems in all sources together or, with `ingest.strict`, raise."""
        counts, kept = self.counts, f"in {store}/tables/rejects"
        if counts[REJECTED]:
            self._report_rejects(settings, kept)
        if counts[SET_ASIDE]:
            found = f"{counts[SET_ASIDE]:,} statements with quoted triples (RDF-star)"
            if settings.strict:
                raise GnceError(f"There are {found}, which RDF 1.1 lacks. Turn ingest.strict off to read the rest.")
            _log.warning(f"set {found} aside, {kept}. The rest is read.")
        if counts[NONCONFORMING]:
            first = self._first(NONCONFORMING)
            found = f"{counts[NONCONFORMING]:,} triples that a strict parser refuses. The first: {first}"
            if settings.strict:
                raise GnceError(f"There are {found}. Mend them, or turn ingest.strict off.")
            _log.warning(f"kept {found}")

    def _report_rejects(self, settings: IngestSettings, kept: str) -> None:
        rejected, read, first = self.counts[REJECTED], self.counts[READ], self._first(REJECTED)
        found = f"{rejected:,} of {read + rejected:,} lines cannot be read, and are {kept}. The first: {first}"
        if settings.strict:
            raise GnceError(f"{found}. Mend them, or turn ingest.strict off.")
        _log.warning(found)
