"""A model's manifest.json."""

from dataclasses import dataclass, field
from typing import Any

from gnce.storage.records import Record

MANIFEST = "manifest.json"
FORMAT_VERSION = 2
WHOLE_QUERIES_FORMAT = 3
SUMMARY_WHOLE_FORMATS = (2, 3)
"""The formats in which a summary's samples mean what they do now. Those of the index differ from format to format."""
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
class WholeWidths(Record):
    """Half the widths of whole queries' intervals under one budget, by kind. Other kinds take the shipped ones."""

    interval_widths: dict[str, float] = field(default_factory=dict)
    """For the kinds that the network answers, in its spreads."""
    plain_widths: dict[str, float] = field(default_factory=dict)
    """For other kinds, in standard errors."""


@dataclass(kw_only=True)
class WholeQueryIntervals(WholeWidths):
    """The calibration of a model for whole queries. Its own widths are for the default effort."""

    format_version: int = WHOLE_QUERIES_FORMAT
    """The version of the samples and the network alone. A reader that does not know it can still use the rest."""
    under_work: dict[str, WholeWidths] = field(default_factory=dict)
    """The widths by amount of work."""

    @property
    def has_network(self) -> bool:
        return any(widths.interval_widths for widths in (self, *self.under_work.values()))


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
