"""What each stretch of a source held, and what the user is told of the lines that could not be read."""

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

READ, REJECTED, SLOPPY, SET_ASIDE = "read", "rejected", "sloppy", "set aside"
_UNDECODABLE, _SIGNED = "undecodable", "signed"


class Problem(NamedTuple):
    line: int
    """Counted from 1 within its stretch."""
    reason: str
    text: str


@dataclass
class Tally:
    place: tuple[int, int]
    """The source's in the list, and the stretch's among the splits."""
    name: str
    has_own_numbers: bool
    lines: int = 0
    may_be_turtle: bool = False
    counts: Counter[str] = field(default_factory=Counter)
    firsts: dict[str, Problem] = field(default_factory=dict)

    def add(self, lines: pa.Array, parsed: pa.Table, first_row: int = 0) -> list[Problem]:
        """Returns the rejects. `parsed` is of the lines from `first_row` on."""
        is_read, rejects = parsed["subject"].is_valid(), []
        if parsed["problem"].null_count < len(parsed):
            sloppy = parsed.filter(pc.and_(is_read, parsed["problem"].is_valid()))
            rejects = _problems(lines, parsed.filter(pc.invert(is_read)), self.lines - first_row)
            quoted, faulty = ([own for own in rejects if (own.reason == QUOTED) is side] for side in (True, False))
            first_sloppy = _problems(lines, sloppy.slice(0, 1), self.lines - first_row)
            for kind, found in (
                (REJECTED, faulty),
                (SET_ASIDE, quoted),
                (SLOPPY, first_sloppy),
                (_UNDECODABLE, [own for own in faulty if own.reason == NOT_UTF8]),
                (_SIGNED, [own for own in faulty if own.reason == DELETED_ROW or signed_form(own.text)]),
            ):
                if found:
                    self.firsts.setdefault(kind, found[0])
            self.counts.update({REJECTED: len(faulty), SET_ASIDE: len(quoted), SLOPPY: len(sloppy)})
        self.counts[READ] += len(parsed) - len(rejects)
        return rejects


def _problems(lines: pa.Array, parsed: pa.Table, before: int) -> list[Problem]:
    found = zip(parsed["row"].to_pylist(), parsed["problem"].to_pylist(), strict=True)
    return [Problem(before + row + 1, reason, text_of(lines[row].as_py())) for row, reason in found]


class Tallies:
    def __init__(self, tallies: Iterable[Tally]) -> None:
        self.of_file, self._starts = defaultdict[int, list[Tally]](list), dict[tuple[int, int], tuple[Tally, int]]()
        self.counts, lines = Counter[str](), Counter[int]()
        for tally in sorted(tallies, key=lambda tally: tally.place):
            self.of_file[file := tally.place[0]].append(tally)
            self._starts[tally.place] = tally, lines[file]
            lines[file] += tally.lines
            self.counts.update(tally.counts)

    def located(self, place: tuple[int, int], problems: Sequence[Problem]) -> list[dict[str, Any]]:
        """Rows of `rejects`. Only a file that is read line by line has line numbers."""
        own, before = self._starts[place]
        return [
            {"file": own.name, "line": before + line if own.has_own_numbers else None, "reason": reason, "text": text}
            for line, reason, text in problems
        ]

    def _first_reject(self, kind: str, file: int | None = None) -> dict[str, Any] | None:
        tallies = (tally for tally, _ in self._starts.values()) if file is None else self.of_file.get(file, [])
        own = next((tally for tally in tallies if kind in tally.firsts), None)
        return self.located(own.place, [own.firsts[kind]])[0] if own else None

    def _first(self, kind: str, file: int | None = None) -> str:
        first = self._first_reject(kind, file)
        assert first is not None
        place = f"{first['file']}, line {first['line']}" if first["line"] else first["file"]
        return f"{place}: {first['reason']}: {first['text'][:120]!r}"

    def check_source(
        self, number: int, source: Source, settings: IngestSettings, is_change: bool, store: Store
    ) -> None:
        """Each answers for itself, so that a large good file hides no broken one."""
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
        tallies, limit = self.of_file.get(number, []), settings.max_rejected_share
        counts = sum((tally.counts for tally in tallies), Counter[str]())
        lines = counts[READ] + counts[REJECTED] + counts[SET_ASIDE]
        if settings.graphs:  # Lines of other graphs are good ones too.
            lines = max(lines, sum(tally.lines for tally in tallies))
        if counts[REJECTED] and counts[REJECTED] / lines > limit and not settings.strict:
            raise GnceError(
                f"{counts[REJECTED]:,} of {lines:,} lines of {source.name} cannot be read, and are in "
                f"{store}/tables/rejects. The first: {self._first(REJECTED, number)}. Mend them, or raise "
                f"ingest.max_rejected_share from {limit}."
            )

    def _check_not_empty(self, number: int, source: Source, settings: IngestSettings, is_change: bool) -> None:
        """A failed download may leave an empty file, or an error in JSON. A day's change may well be empty."""
        tallies = self.of_file.get(number, [])
        if (source.kind == SMALL and not tallies) or any(own.counts[READ] + own.counts[SET_ASIDE] for own in tallies):
            return
        if any(tally.counts[REJECTED] for tally in tallies):
            first = self._first(REJECTED, number)
            raise GnceError(f"No line of {source.name} holds a triple ({first}). Mend it, or set ingest.format.")
        if source.kind == "jsonld" and not settings.graphs:
            raise GnceError(f"There is no triple in {source.name}. As JSON-LD, it needs a @context for its keys.")
        if (source.kind == "rdfxml" or not (source.size or is_change)) and not settings.graphs:
            raise GnceError(f"There is no triple in {source.name}: it is empty. Fetch it again, or leave it out.")
        _log.warning(
            f"there is no triple in {source.name}{f' in the graphs {settings.graphs}' if settings.graphs else ''}."
        )

    def report(self, settings: IngestSettings, store: Store) -> None:
        counts, kept = self.counts, f"in {store}/tables/rejects"
        if counts[REJECTED]:
            self._report_rejects(settings, kept)
        if counts[SET_ASIDE]:
            found = f"{counts[SET_ASIDE]:,} statements with quoted triples (RDF-star)"
            if settings.strict:
                raise GnceError(f"There are {found}, which RDF 1.1 lacks. Turn ingest.strict off to read the rest.")
            _log.warning(f"set {found} aside, {kept}. The rest is read.")
        if counts[SLOPPY]:
            found = f"{counts[SLOPPY]:,} triples that a strict parser refuses. The first: {self._first(SLOPPY)}"
            if settings.strict:
                raise GnceError(f"There are {found}. Mend them, or turn ingest.strict off.")
            _log.warning(f"kept {found}")

    def _report_rejects(self, settings: IngestSettings, kept: str) -> None:
        rejected, read, first = self.counts[REJECTED], self.counts[READ], self._first(REJECTED)
        found = f"{rejected:,} of {read + rejected:,} lines cannot be read, and are {kept}. The first: {first}"
        if settings.strict:
            raise GnceError(f"{found}. Mend them, or turn ingest.strict off.")
        _log.warning(found)
