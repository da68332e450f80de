"""The service's routes, as a FastAPI application."""

import codecs
from typing import Any, TypeVar

from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, generate_latest
from pydantic import BaseModel, ValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Route

from gnce.config.version import VERSION
from gnce.errors import QueryError
from gnce.estimator.estimator import Estimator
from gnce.evaluation.labelled import estimate_each
from gnce.service import messages
from gnce.service.explanations import explanation_of
from gnce.service.gateway.route import METHODS, Gateway
from gnce.service.live_model import LiveModel
from gnce.service.page import page
from gnce.service.server import Guard
from gnce.sparql.query import QueryLike
from gnce.workload.files import Record, parse_record

Body = TypeVar("Body", bound=BaseModel)
_FAILURES: dict[int | str, dict[str, Any]] = {status: {"model": messages.Failure} for status in (400, 401, 413)}


def _route_options(kind: type[BaseModel]) -> dict[str, Any]:
    """Return what OpenAPI is to say of a route's body and failures. FastAPI cannot tell, as `_read` parses the body."""
    body = {"required": True, "content": {"application/json": {"schema": kind.model_json_schema()}}}
    return {"responses": _FAILURES, "openapi_extra": {"requestBody": body}}


def _read(kind: type[Body], request: Request) -> Body:
    """Parse and check a request's body as JSON, whatever its Content-Type, which `curl -d` gets wrong."""
    try:
        return kind.model_validate_json(request.scope["body"].removeprefix(codecs.BOM_UTF8))
    except ValidationError as error:
        problem = error.errors()[0]
        where = f'"{problem["loc"][0]}"' if problem["loc"] else "The body"
        rule = problem["msg"].removeprefix("Value error, ")
        raise HTTPException(400, f"{where} is not valid: {rule}. /openapi.json describes the requests.") from None


def _headers(estimator: Estimator) -> dict[str, str]:
    work = {} if estimator.work_budget is None else {"Gnce-Work-Budget": str(estimator.work_budget)}
    return {"Gnce-Model-Version": str(estimator.version)} | work


def _within_budget(estimator: Estimator, asked: messages.EstimateRequest | messages.BatchRequest) -> Estimator:
    if asked.time_budget is None and asked.work_budget is None:
        return estimator
    return estimator.with_budget(time_budget=asked.time_budget, work_budget=asked.work_budget)


def _answer_batch(estimator: Estimator, queries: list[QueryLike], open_world: bool, rows: bool) -> list[dict[str, Any]]:
    parsed = [parse_record(Record(place, query), estimator.prefixes, rows).query for place, query in enumerate(queries)]
    answers = estimate_each(estimator, parsed, open_world, rows)
    return [{"error": str(answer)} if isinstance(answer, QueryError) else answer.to_json() for answer in answers]


def build_app(
    model: LiveModel, token: str | None, max_body: int, max_batch: int, open_world: bool, gateway: Gateway | None = None
) -> FastAPI:
    """Return the application. `open_world` is the default for requests that do not say."""
    lifespan = gateway.lifespan if gateway else None
    # The pages that show the description would load scripts from the web.
    app = FastAPI(title="gnce", version=VERSION, docs_url=None, redoc_url=None, lifespan=lifespan)
    registry = CollectorRegistry()
    if gateway:
        app.router.routes.insert(0, Route("/sparql", gateway, methods=METHODS))
        registry.register(gateway.queries)
    app.add_middleware(Guard, token=token, max_body=max_body, registry=registry)
    estimates = Counter("gnce_estimates", "Queries estimated.", registry=registry)
    Gauge("gnce_model_version", "In use.", registry=registry).set_function(lambda: model.estimator.version or 0)
    Gauge("gnce_model_stale", "1 while a newer one fails to load.", registry=registry).set_function(
        lambda: bool(model.failure)
    )

    async def refuse(_: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return JSONResponse({"error": error.detail}, error.status_code, error.headers)
        return JSONResponse({"error": str(error)}, 400)

    app.add_exception_handler(HTTPException, refuse)
    app.add_exception_handler(QueryError, refuse)

    # Routes that estimate are not async, so each runs in a thread, and a hard query holds up no other request.
    @app.post("/estimate", response_model=messages.Answer, **_route_options(messages.EstimateRequest))
    def estimate(request: Request) -> Response:
        """Estimate one query. The header Gnce-Model-Version says which model did."""
        asked = _read(messages.EstimateRequest, request)
        estimator = _within_budget(model.estimator, asked)
        query = asked.triples or [] if asked.query is None else asked.query
        is_open = open_world if asked.open_world is None else asked.open_world
        answer = estimator.estimate(query, open_world=is_open, rows=bool(asked.rows))
        estimates.inc()
        return JSONResponse(answer.to_json(), headers=_headers(estimator))

    @app.post("/estimate/batch", response_model=messages.BatchAnswer, **_route_options(messages.BatchRequest))
    def estimate_batch(request: Request) -> Response:
        """Estimate many queries with one model. A query that is refused has an error in its place."""
        asked = _read(messages.BatchRequest, request)
        estimator = _within_budget(model.estimator, asked)
        if len(asked.queries) > max_batch:
            raise HTTPException(
                413, f"The batch has {len(asked.queries):,} queries, but the limit is {max_batch:,}. Split it."
            )
        is_open = open_world if asked.open_world is None else asked.open_world
        results = _answer_batch(estimator, list(asked.queries), is_open, bool(asked.rows))
        estimates.inc(sum("error" not in result for result in results))
        return JSONResponse({"results": results, "version": estimator.version}, headers=_headers(estimator))

    @app.post("/explain", response_model=messages.Explanation, **_route_options(messages.ExplainRequest))
    def explain(request: Request) -> Response:
        """A query's tree with an estimate of each operator's rows, its plan, and what /sparql would do with it."""
        query = _read(messages.ExplainRequest, request).query
        return JSONResponse(explanation_of(model.estimator, query, open_world, gateway))

    @app.get("/", include_in_schema=False)
    async def root() -> Response:
        html, headers = page()
        return HTMLResponse(html, headers=headers)

    @app.get("/health")
    async def health() -> messages.Health:
        """Needs no token."""
        return messages.Health(status="stale" if model.failure else "ok")

    @app.get("/model")
    async def live_model() -> messages.ModelVersion:
        """The model in use."""
        estimator = model.estimator
        return messages.ModelVersion(version=estimator.version, preset=estimator.preset)

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """In Prometheus' text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    if token:
        app.openapi()["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        app.openapi()["security"] = [{"token": []}]
    return app
