"""A work directory's workdir.json. No transaction spans two tables, so this says which outputs belong together."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from gnce.storage.facts import Facts, LabelFacts
from gnce.storage.records import Record

FORMAT_VERSION = 2
_DEFAULTS_OF_FORMAT_1 = {"label": {"work_limit": 100_000_000}, "walk": {"per_term": 5}, "embed": {"epochs": 10}}
"""The defaults that have changed since format 1, by stage."""
_Facts = TypeVar("_Facts", bound=Facts)


@dataclass(kw_only=True)
class StageRecord(Record):
    fingerprint: str
    """A digest of the stage's inputs and settings."""
    signature: str
    """A digest of its result, which is part of the fingerprint of each stage that depends on it."""
    tables: dict[str, int | None]
    rows: int
    seconds: float
    facts: dict[str, Any]
    """Its facts as JSON. `State.facts` gives them their type."""


@dataclass(kw_only=True)
class BackendChoice(Record):
    graph: str
    """The signature of the statistics for which it was made."""
    name: str
    reason: str


@dataclass(kw_only=True)
class Rollback(Record):
    version: int
    """The model that it made live."""
    graph: str
    """The signature of the graph that the tables then held."""


class StageRun(NamedTuple):
    """A row of the table `runs`."""

    run: str
    stage: str
    started: str
    seconds: float
    rows: int
    seed: int
    settings: str
    inputs: dict[str, int | None]
    outputs: dict[str, int | None]


@dataclass(kw_only=True)
class State(Record):
    format_version: int = FORMAT_VERSION
    settings: dict[str, Any] = field(default_factory=dict)
    """The overrides of the last run, by dotted key."""
    index: str | None = None
    stages: dict[str, StageRecord] = field(default_factory=dict)
    source: list[str] | None = None
    """The graph as the user named it, for an update to follow. A DataFrame has no name."""
    engine: BackendChoice | None = None
    split_seed: int | None = None
    """The seed of the first queries. It decides each query's split for good."""
    assessed_graph: str | None = None
    """The signature of the graph on which a model was last scored."""
    assessments: int = 0
    """How many retrainings have scored a model. Each draws different queries."""
    rollback: Rollback | None = None
    """The last rollback, unless an update has ended it."""
    tracked: list[list[Any]] = field(default_factory=list)
    """[experiment, version] of each model that MLflow has."""
    unrecorded_runs: list[StageRun] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.split_seed is None and "sample" in self.stages:  # The first release split by the setting alone.
            self.split_seed = self.settings.get("seed", 0)
        if self.format_version == 1:  # Pin the old defaults, so that the stages stay up to date.
            for stage in _DEFAULTS_OF_FORMAT_1.keys() & self.stages.keys():
                self.settings = {
                    f"{stage}.{key}": old for key, old in _DEFAULTS_OF_FORMAT_1[stage].items()
                } | self.settings

    def facts(self, kind: type[_Facts]) -> _Facts:
        """Return the facts of a stage that has run."""
        return kind.from_json(self.stages[kind.stage].facts, f"The record of the stage {kind.stage}")

    def has_run(self, kind: type[Facts]) -> bool:
        return kind.stage in self.stages

    def has_table(self, table: str) -> bool:
        """Whether a stage wrote the table when it last ran. One that is left from an earlier run does not count."""
        return any(table in record.tables for record in self.stages.values())

    def amend(self, facts: Facts) -> None:
        self.stages[facts.stage].facts = facts.to_json()

    def signature(self, stage: str) -> str | None:
        return self.stages[stage].signature if stage in self.stages else None

    @property
    def graph_signature(self) -> str:
        """The signature of the triples in the tables. It is empty until the first are read."""
        return self.signature("ingest") or ""

    @property
    def are_labels_current(self) -> bool:
        return self.has_run(LabelFacts) and self.facts(LabelFacts).graph == self.graph_signature
