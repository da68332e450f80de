"""Every setting of the pipeline, as one frozen object that is checked once. docs/settings.md explains each."""

import codecs
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_serializer,
    model_validator,
)

from gnce.config.baselines import Options
from gnce.config.limits import FEWEST_PATTERNS, MAX_PATTERNS, MAX_PROBE_BUDGET, SHAPES
from gnce.config.prefixes import checked_prefixes

_SHAPE_WEIGHTS = dict(zip(SHAPES, (20.0, 24.0, 6.0, 6.0, 14.0, 14.0, 8.0, 8.0), strict=True))
"""The default mix of shapes. More of one shape trains the model better on it, at the cost of the others."""
_DEFAULT_MAX_PATTERNS, _HARD_SHARE = 8, 0.03
"""Larger and harder training queries prepare the model for such queries, and take longer to label."""

Positive = Annotated[int, Field(ge=1)]
Column = Annotated[str | None, BeforeValidator(lambda name: str(name) if type(name) is int else name)]
"""A table's column, by name or by position. None looks for a well-known name, and "" says that there is none."""


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class IngestSettings(_Section):
    max_rejected_share: float = Field(default=0.05, ge=0, le=1)
    strict: bool = False
    format: Literal[
        "auto", "ntriples", "nquads", "turtle", "trig", "rdfxml", "jsonld", "rdfjson", "tsv", "csv", "gcare"
    ] = "auto"
    encoding: str | None = None
    base: str | None = Field(default=None, pattern=r"^[A-Za-z][A-Za-z0-9+.-]*:")
    graphs: list[str] = []
    columns: list[str] = []
    header: bool | None = None
    skip_bad_statements: bool = False
    contexts: dict[str, str] = {}
    datatype_column: Column = None
    language_column: Column = None
    kind_column: Column = None
    graph_column: Column = None

    @model_serializer(mode="wrap")
    def _omit_unset(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Leave out the newer settings while they are off, so that stored fingerprints still match."""
        later = {"skip_bad_statements": False, "contexts": {}}
        later |= dict.fromkeys(("datatype_column", "language_column", "kind_column", "graph_column"))
        return {key: value for key, value in dump(self).items() if key not in later or value != later[key]}

    @field_validator("graphs", "columns", mode="before")
    @classmethod
    def _split_names(cls, names: Any) -> Any:
        if isinstance(names, list | tuple):
            return [str(name) if type(name) is int else name for name in names]
        return [name.strip(" <>") for name in names.split(",")] if isinstance(names, str) else names

    @field_validator("columns")
    @classmethod
    def _check_columns(cls, names: list[str]) -> list[str]:
        if len(names) not in (0, 3):
            raise ValueError("it must name three columns: the subject's, the predicate's and the object's")
        return names

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            return name and "".encode(name).decode(name) + codecs.lookup(name).name
        except LookupError:
            raise ValueError("Python knows no such encoding; one that it does is cp1250") from None


class EndpointSettings(_Section):
    page_size: Positive = 10_000
    timeout: float = Field(default=120, gt=0, le=86_400)
    retries: int = Field(default=6, ge=0)
    user_agent: str = Field(default="", pattern=r"^[ -~]*$")


class QuerySettings(_Section):
    prefixes: Annotated[dict[str, str], AfterValidator(checked_prefixes)] = {}


class SampleSettings(_Section):
    queries: int = Field(default=100_000, ge=200)
    whole_queries: int | None = Field(default=None, ge=0)
    hard_share: float | None = Field(default=None, ge=0, le=1)
    shapes: dict[str, Annotated[float, Field(ge=0)]] = _SHAPE_WEIGHTS
    min_patterns: int = Field(default=1, ge=1, le=MAX_PATTERNS)
    max_patterns: int = Field(default=_DEFAULT_MAX_PATTERNS, ge=1, le=MAX_PATTERNS)
    exclude: list[str] = []

    @field_validator("shapes", mode="before")
    @classmethod
    def _weigh_named_shapes(cls, shapes: Any) -> Any:
        names = [name.strip() for name in shapes.split(",")] if isinstance(shapes, str) else shapes
        for name in names if isinstance(names, list | tuple | dict) else []:
            if name not in SHAPES:
                raise ValueError(f"there is no shape {name!r}; the shapes are {', '.join(SHAPES)}")
        return {name: _SHAPE_WEIGHTS[name] for name in names} if isinstance(names, list | tuple) else names

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.min_patterns > self.max_patterns:
            raise ValueError("min_patterns must not be above max_patterns")
        if not any(self.weights()):
            raise ValueError("no shape with a weight fits in max_patterns; add a shape or raise max_patterns")
        return self

    @model_serializer(mode="wrap")
    def _omit_unset(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Leave out the settings that are None, so that stored fingerprints, which digest this, still match."""
        return {key: value for key, value in dump(self).items() if value is not None}

    @property
    def whole_query_count(self) -> int:
        return self.queries // 20 if self.whole_queries is None else self.whole_queries

    @property
    def share_of_hard_queries(self) -> float:
        """The setting `hard_share`. Its default is 0 if the user chose the shapes or the sizes."""
        if self.hard_share is not None:
            return self.hard_share
        is_default = (self.shapes, self.min_patterns, self.max_patterns) == (_SHAPE_WEIGHTS, 1, _DEFAULT_MAX_PATTERNS)
        return _HARD_SHARE if is_default else 0.0

    def weights(self) -> list[float]:
        """Return the weight of each of SHAPES. It is 0 for a shape that needs more than `max_patterns`."""
        return [self.shapes.get(name, 0.0) * (FEWEST_PATTERNS[name] <= self.max_patterns) for name in SHAPES]


class LabelSettings(_Section):
    work_limit: int | None = Field(default=None, ge=1, le=1 << 60)
    max_error: float = Field(default=0.3, ge=0)
    audit: int = Field(default=6, ge=0)


class WalkSettings(_Section):
    terms: Literal["auto", "all", "queries"] = "auto"
    per_term: Positive = 5
    depth: Positive = 4


class EmbedSettings(_Section):
    dimensions: Positive = 100
    epochs: Positive = 10
    window: Positive = 5


class FeaturizeSettings(_Section):
    min_cardinality: float = Field(default=0, ge=0)
    max_cardinality: float | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.max_cardinality is not None and self.min_cardinality > self.max_cardinality:
            raise ValueError("min_cardinality must not be above max_cardinality")
        return self


class ProbeSettings(_Section):
    budget: int = Field(default=64, ge=1, le=MAX_PROBE_BUDGET)


class ModelSettings(_Section):
    max_bytes: Positive | None = None


class ActiveSettings(_Section):
    rounds: int = Field(default=0, ge=0, le=100)
    queries: Positive | None = None
    pool: int = Field(default=8, ge=1, le=1000)


class TrainSettings(_Section):
    epochs: Positive
    batch_size: Positive
    learning_rate: float = Field(gt=0)
    width: int = Field(default=32, ge=16)
    layers: Positive = 2
    workers: Positive | None = None
    device: Literal["auto", "cpu", "cuda"] = Field(default="auto", exclude=True)
    """This describes the machine and not the model, so it is not stored, and a change reruns nothing."""


class UpdateSettings(_Section):
    max_shrink: float = Field(default=0.3, ge=0, le=1)


class RetrainSettings(_Section):
    tolerance: float = Field(default=0.25, ge=0)
    min_coverage: float = Field(default=0.85, ge=0, le=1)


class FinetuneSettings(_Section):
    held_back: float = Field(default=0.2, gt=0, lt=1)
    replayed: int = Field(default=10_000, ge=200)
    epochs: Positive = 10
    learning_rate: float | None = Field(default=None, gt=0)


class CompareSettings(_Section):
    ratio: float = Field(default=Options.ratio, gt=0, le=1000)
    runs: int = Field(default=Options.runs, ge=1, le=1_000_000)
    summary_edges: Positive = Options.summary_edges
    matches: int = Field(default=Options.matches, ge=1, le=1 << 50)
    work_limit: int = Field(default=Options.work_limit, ge=1, le=1 << 60)
    lmkg_epochs: Positive = Options.lmkg_epochs
    lss_epochs: Positive = Options.lss_epochs
    class_predicate: str | None = Options.class_predicate


class MlflowSettings(_Section):
    experiment: str | None = None


class SparkSettings(_Section):
    memory: str = Field(default="4g", pattern=r"^[0-9]+[mgtMGT]$")
    jars: str | None = None


class RaySettings(_Section):
    address: str = Field(default="local", pattern=r"^(local|spark|auto|[\w.\[\]:-]+:[0-9]+)$")
    wait_seconds: float = Field(default=600, gt=0)


class Settings(_Section):
    preset: str = "probe"
    seed: int = Field(default=0, ge=0, lt=1 << 31)
    engine: Literal["auto", "index", "join"] = "auto"
    ingest: IngestSettings = IngestSettings()
    endpoint: EndpointSettings = EndpointSettings()
    query: QuerySettings = QuerySettings()
    sample: SampleSettings = SampleSettings()
    label: LabelSettings = LabelSettings()
    walk: WalkSettings = WalkSettings()
    embed: EmbedSettings = EmbedSettings()
    featurize: FeaturizeSettings = FeaturizeSettings()
    probe: ProbeSettings = ProbeSettings()
    model: ModelSettings = ModelSettings()
    train: TrainSettings
    active: ActiveSettings = ActiveSettings()
    update: UpdateSettings = UpdateSettings()
    retrain: RetrainSettings = RetrainSettings()
    finetune: FinetuneSettings = FinetuneSettings()
    compare: CompareSettings = CompareSettings()
    mlflow: MlflowSettings = MlflowSettings()
    spark: SparkSettings = SparkSettings()
    ray: RaySettings = RaySettings()
