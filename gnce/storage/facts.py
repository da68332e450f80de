"""What each stage found out, for later stages and for the summary. The work directory's state keeps it."""

from dataclasses import dataclass, field
from typing import ClassVar

from gnce.storage.manifest import Architecture, Scores
from gnce.storage.records import Record


@dataclass(kw_only=True)
class Facts(Record):
    stage: ClassVar[str]


@dataclass(kw_only=True)
class FolderFacts(Facts):
    folder: str
    """The folder that the stage wrote, within the work directory. If it is missing, the stage is out of date."""


@dataclass(kw_only=True)
class IngestFacts(Facts):
    stage = "ingest"
    rejected: int
    sloppy: int
    """The number of nonconforming triples: those that were kept, though a strict parser refuses them."""
    reading: str
    """A unique id for this reading of the source."""
    has_changes: bool
    """Whether the graph is the source with changes from `gnce update`."""
    changes_version: int | None
    """The version of the table `changes` that `triples` has taken in."""
    equal_literals: list[str] = field(default_factory=list)
    """For a graph from an endpoint, the same as `Catalog.equal_literals`."""
    delta_folders: list[str] = field(default_factory=list)
    """The sources that were read as Delta tables."""


@dataclass(kw_only=True)
class EncodeFacts(Facts):
    stage = "encode"
    terms: int
    reading: str
    """The reading of the source that was encoded."""


@dataclass(kw_only=True)
class StatisticsFacts(Facts):
    stage = "statistics"
    triples: int
    nodes: int
    predicates: int


@dataclass(kw_only=True)
class IndexFacts(FolderFacts):
    stage = "index"
    engine: str


@dataclass(kw_only=True)
class SampleFacts(Facts):
    stage = "sample"
    draws: int
    generator: int = 1
    """The version of the generator of whole queries."""


@dataclass(kw_only=True)
class LabelFacts(Facts):
    stage = "label"
    uncounted: int
    """The number of queries with no label."""
    estimated: int = 0
    """The number of queries that a long probe labelled."""
    audited: int
    graph: str
    """The signature of the graph on which they were counted."""


@dataclass(kw_only=True)
class WalkFacts(Facts):
    stage = "walk"
    terms: str
    """Which terms were walked through: `all`, or those of the training `queries`."""


@dataclass(kw_only=True)
class EmbedFacts(Facts):
    stage = "embed"
    terms: int
    """How many terms the graph had when it was last embedded."""
    first_version: int
    """The first version of the table `embeddings` in this vector space. Later versions only add vectors to it."""


@dataclass(kw_only=True)
class FeaturizeFacts(Facts):
    stage = "featurize"
    training: int


@dataclass(kw_only=True)
class Epoch(Record):
    epoch: int
    training_loss: float
    validation_loss: float


@dataclass(kw_only=True)
class TrainFacts(FolderFacts):
    stage = "train"
    architecture: Architecture
    best_epoch: int
    history: list[Epoch]


@dataclass(kw_only=True)
class CalibrateFacts(FolderFacts):
    stage = "calibrate"


@dataclass(kw_only=True)
class EvaluateFacts(Facts):
    stage = "evaluate"
    scores: dict[str, Scores]
    """The scores on the test split, by shape and for `all`. Whole queries have `whole/SHAPE` and `whole/all`."""


@dataclass(kw_only=True)
class PublishFacts(FolderFacts):
    stage = "publish"
    version: int
