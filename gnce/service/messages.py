"""The JSON of the service's requests and replies. The OpenAPI description is made from these classes."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

_MAX_SECONDS, _MAX_WORK = 1, 10**9
"""The largest budget that a request may ask for, in seconds and in units of work.

Higher limits allow closer estimates, and let one request hold a thread for longer.
"""


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid")
    open_world: StrictBool | None = Field(default=None, description="Take an unknown term for a new entity.")
    rows: StrictBool | None = Field(default=None, description="Apply DISTINCT, grouping, LIMIT and OFFSET.")
    time_budget: float | None = Field(
        default=None, gt=0, le=_MAX_SECONDS, strict=True, description="The seconds that each estimate may take."
    )
    work_budget: int | None = Field(
        default=None, ge=1, le=_MAX_WORK, strict=True, description="The same as work, so that estimates repeat."
    )

    @model_validator(mode="after")
    def _check_budgets(self) -> Self:
        if self.time_budget is not None and self.work_budget is not None:
            raise ValueError('it may hold "time_budget" or "work_budget", but not both')
        return self


class EstimateRequest(_Request):
    model_config = ConfigDict(extra="ignore")  # So that a workload's line is a request.
    query: str | None = Field(default=None, description="SPARQL.", examples=["SELECT * { ?s ?p ?o }"])
    triples: list[list[str]] | None = Field(default=None, description="Patterns of ?variables and N-Triples terms.")

    @model_validator(mode="after")
    def _check_presence(self) -> Self:
        if self.query is None and self.triples is None:
            raise ValueError('it must hold "query" or "triples"')
        return self


class BatchRequest(_Request):
    queries: list[str | list[list[str]]] = Field(description="Each is SPARQL, or a list of patterns.")


class ExplainRequest(BaseModel):
    query: str = Field(description="SPARQL.")


class Answer(BaseModel):
    value: float
    low: float
    high: float | None = Field(description="With low, a 90% interval. Null past a float's range.")
    upper_bound: float | None = Field(description="Never below the count. Null past a float's range.")
    exact: bool
    unknown_terms: list[str]
    left_out: list[str] = Field(description="Modifiers, such as DISTINCT, that the estimate leaves out.")
    lower_bound: float = Field(description="Never above the count.")


class Failure(BaseModel):
    error: str


class BatchAnswer(BaseModel):
    results: list[Answer | Failure]
    version: int | None


class Explanation(BaseModel):
    tree: dict[str, Any] = Field(description="As `gnce explain --rows --json` gives it.")
    plan: dict[str, Any] = Field(description="Its steps and sparql, or an error.")
    gateway: dict[str, Any] | None = Field(description="What /sparql would do, if there is an upstream.")
    version: int | None


class ModelVersion(BaseModel):
    version: int | None
    preset: str


class Health(BaseModel):
    status: str = Field(description="ok, or stale while a newly published model cannot be loaded.")
