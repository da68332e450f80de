"""A model's manifest.json."""

from dataclasses import dataclass, field
from typing import Any

from gnce.storage.records import Record

MANIFEST = "manifest.json"
FORMAT_VERSION = 2
WHOLE_QUERIES_FORMAT = 2
WORK_INTERVALS_FORMAT = 1

Scores = dict[str, Any]
"""A summary of q-errors, as `gnce evaluate --json` prints it."""


@dataclass(kw_only=True)
class Architecture(Record):
    """The shape of a network, which the PyTorch model and the compiled one both follow."""

    is_paper: bool
    """Whether it is laid out as in the paper: whole vectors, numbered variables, and no skip connections."""
    vector_width: int
    """The width of a term's vector as the first layer gets it."""
    node_width: int
    edge_width: int
    layers: list[list[int]]
    """The hidden and the output width of each TPN layer's MLP."""
    pooling: str
    query_features: int
    head: list[int]
    """The widths of the head's layers. It outputs the correction and, if it has two outputs, the log of its spread."""


@dataclass(kw_only=True)
class GraphSummary(Record):
    triples: int
    nodes: int
    predicates: int
    signature: str
    """A digest that is equal for equal sets of triples."""


@dataclass(kw_only=True)
class FileSummary(Record):
    bytes: int
    crc32: int


@dataclass(kw_only=True)
class WholeQueryIntervals(Record):
    """The calibration of a model's network for whole queries."""

    format_version: int = WHOLE_QUERIES_FORMAT
    """The version of that network and its features alone. A reader that does not know it can still use the rest."""
    interval_widths: dict[str, float] = field(default_factory=dict)


@dataclass(kw_only=True)
class WorkIntervals(Record):
    """The calibration of a model for budgets of work."""

    format_version: int = WORK_INTERVALS_FORMAT
    interval_widths: dict[str, dict[str, float]] = field(default_factory=dict)
    """The widths by amount of work, and then by kind of query."""


@dataclass(kw_only=True)
class Manifest(Record):
    format_version: int = FORMAT_VERSION
    gnce_version: str
    preset: str
    probe_budget: int
    architecture: Architecture
    interval_widths: dict[str, float]
    created: str
    graph: GraphSummary
    tables: dict[str, int | None]
    """The version of each Delta table from which the model was made."""
    settings: dict[str, Any]
    scores: dict[str, Scores] = field(default_factory=dict)
    version: int | None = None
    """None until the model is published."""
    origin: str = "run"
    parent: int | None = None
    files: dict[str, FileSummary] = field(default_factory=dict)
    whole_queries: WholeQueryIntervals | None = None
    work_intervals: WorkIntervals | None = None

    @property
    def prefixes(self) -> dict[str, str]:
        return dict(self.settings.get("query", {}).get("prefixes", {}))
