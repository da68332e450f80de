"""`gnce plan`: a join order for each query. It starts no JVM."""

import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import gnce
from gnce.cli.asking import answer_records, estimate_as_json, load_estimator, prefixes_of, records_of, rounded
from gnce.cli.counting import interruptible, open_exact_counts
from gnce.errors import QueryError
from gnce.evaluation.comparison import aligned
from gnce.planning import planner
from gnce.planning.rewriting import rewrite
from gnce.planning.subqueries import Estimates
from gnce.sparql.query import Query
from gnce.storage.workdir import Workdir

_STEP_KEYS = ("value", "low", "high", "upper_bound", "exact", "unknown_terms")


def _planned(
    estimator: Estimates, source: Any, arguments: Namespace, count: Callable[[Query], int | None] | None
) -> dict[str, Any]:
    if isinstance(source, QueryError):
        raise source
    found, query = (
        planner.plan(estimator, source, arguments.cautious, arguments.open_world),
        planner.read_query(estimator, source),
    )
    patterns = [query.patterns[position] for position in found.order]
    steps: list[dict[str, Any]] = [
        {"triple": pattern} | {key: estimate_as_json(step)[key] for key in _STEP_KEYS}
        for pattern, step in zip(patterns, found.steps, strict=True)
    ]
    sparql = rewrite(source, query, found.order, is_forced=True) if arguments.engine else found.sparql
    planned = {"order": found.order, "sparql": sparql, "cost": found.cost, "steps": steps}
    if count:
        for size, step in enumerate(steps, 1):
            step["count"] = count(Query([atom for pattern in patterns[:size] for atom in pattern]))
        planned["true_cost"] = sum(step["count"] for step in steps)
    return planned


def _describe(planned: dict[str, Any]) -> str:
    def amount(value: float | None) -> str:
        return rounded(math.inf if value is None or value > 1e300 else value)

    rows = [["pattern", "estimate", "90% within", *["count"] * ("true_cost" in planned)]]
    for position, step in zip(planned["order"], planned["steps"], strict=True):
        interval = "" if step["low"] == step["high"] else f"{amount(step['low'])} to {amount(step['high'])}"
        spread = "exact" if step["exact"] else interval  # A baseline has no interval.
        rows.append(
            [str(position), amount(step["value"]), spread, *(amount(step[key]) for key in step.keys() & {"count"})]
        )
    rows.append(
        ["cost", amount(planned["cost"]), "", *(amount(planned[key]) for key in planned.keys() & {"true_cost"})]
    )
    triples = ["", *(" ".join(step["triple"]) for step in planned["steps"]), ""]
    lines = (f"{line}  {triple}".rstrip() for line, triple in zip(aligned(rows).splitlines(), triples, strict=True))
    return "\n".join([*lines, "", planned["sparql"].strip()])


def plan(arguments: Namespace) -> None:
    records = records_of(arguments)
    estimator: Estimates = (
        load_estimator(arguments)
        if arguments.estimator == "gnce"
        else gnce.load_baseline(arguments.workdir, arguments.estimator, prefixes=prefixes_of(arguments))
    )
    count = open_exact_counts(Workdir.open(arguments.workdir)) if arguments.analyze else None
    with interruptible():
        answer_records(arguments, records, lambda source: _planned(estimator, source, arguments, count), _describe)
