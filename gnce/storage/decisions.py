"""The record of what was decided about a work directory's models, and why."""

from dataclasses import dataclass, field
from typing import Any, TypedDict, Unpack, cast

from gnce.errors import GnceError
from gnce.storage.manifest import Scores
from gnce.storage.records import Record
from gnce.storage.workdir import DOCUMENT_FORMAT, Workdir, now

_FOLDER = "decisions"
UNDER_WAY = f"{_FOLDER}/under-way.json"
"""Names the command that is running, or that was killed."""


class GraphChange(TypedDict):
    added: int
    removed: int
    triples: int


class SourceSize(TypedDict):
    triples: int
    triples_before: int


class SourceRefusedError(GnceError):
    """The source is missing or looks truncated. The history lists this as a refusal, and not as a failure."""

    def __init__(self, message: str, size: SourceSize | None = None) -> None:
        super().__init__(message)
        self.size = size


class Details(TypedDict, total=False):
    """The optional keys of a decision. Each command gives some of them."""

    graph: GraphChange
    source: SourceSize
    """The size of a source that was refused because it had shrunk."""
    scores: dict[str, Scores]
    started_from: int | None
    """The model whose weights training started from."""
    previous: int | None
    """The model that was live before a rollback or a run."""
    models: list[int]
    files: int
    """`models` and `files` say what was pruned."""


@dataclass(kw_only=True)
class Decision(Record):
    format_version: int = DOCUMENT_FORMAT
    number: int
    time: str
    command: str
    outcome: str
    reason: str
    live: int | None
    details: Details = field(default_factory=lambda: Details())

    def to_json(self) -> dict[str, Any]:
        """Return the decision as one flat object, with the details beside the other keys."""
        document = super().to_json()
        details: dict[str, Any] = document.pop("details")
        return document | details


def _numbers(workdir: Workdir) -> list[int]:
    stems = (name.removesuffix(".json") for name in workdir.store.names(_FOLDER))
    return [int(stem) for stem in stems if stem.isdigit()]


def _file(number: int) -> str:
    return f"{_FOLDER}/{number:06d}.json"


def read_decisions(workdir: Workdir) -> list[Decision]:
    decisions = []
    for name in map(_file, _numbers(workdir)):
        document = workdir.read(name) or {}
        details = cast(Details, {key: value for key, value in document.items() if key in Details.__annotations__})
        decisions.append(Decision.from_json(document | {"details": details}, f"{workdir.store}/{name}"))
    return decisions


def record_decision(workdir: Workdir, command: str, outcome: str, reason: str, **details: Unpack[Details]) -> Decision:
    """Append a decision to the history. The caller must hold the directory's lock."""
    decision = Decision(
        number=1 + max(_numbers(workdir), default=0),
        time=now(),
        command=command,
        outcome=outcome,
        reason=reason,
        live=workdir.live_version(),
        details=details,
    )
    workdir.store.write(_file(decision.number), decision.to_json())
    return decision


def record_killed_run(workdir: Workdir) -> None:
    """Record the failure of a run that is still marked as under way.

    The caller has just taken the directory's lock, so such a run is dead.
    """
    if mark := workdir.read(UNDER_WAY):
        reason = f"The run that started at {mark['started']} was killed before its end."
        record_decision(workdir, mark["command"], "failed", reason)
        workdir.store.remove(UNDER_WAY)
