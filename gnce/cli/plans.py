"""What `gnce plan` answers."""

from dataclasses import dataclass
from typing import Any

from gnce.cli.answers import Answer
from gnce.errors import QueryError
from gnce.evaluation.metrics import rounded
from gnce.evaluation.tables import aligned
from gnce.matching.graph import Graph
from gnce.planning import planner
from gnce.planning.adapter import Adapter
from gnce.planning.subqueries import Estimates
from gnce.sparql.query import Query

_STEP_KEYS = ("value", "low", "high", "upper_bound", "exact", "unknown_terms")


@dataclass(frozen=True)
class PlanRequest:
    estimator: Estimates
    cautious: bool
    open_world: bool
    adapter: Adapter[str] | None
    """For the engine that must keep the order."""
    graph: Graph | None
    """Where to count each step exactly."""

    def answer(self, source: Any) -> Answer:
        if isinstance(source, QueryError):
            raise source
        plan = planner.plan(self.estimator, source, self.cautious, self.open_world, self.adapter)
        query = planner.read_query(self.estimator, source)
        patterns = [query.patterns[position] for position in plan.order]
        steps: list[Answer] = [
            {"triple": pattern} | {key: step.to_json()[key] for key in _STEP_KEYS}
            for pattern, step in zip(patterns, plan.steps, strict=True)
        ]
        answer = {"order": plan.order, "sparql": plan.sparql, "cost": plan.cost, "steps": steps}
        if self.graph is not None:
            for size, step in enumerate(steps, 1):
                step["count"] = self.graph.count(Query([atom for pattern in patterns[:size] for atom in pattern]))
            answer["true_cost"] = sum(step["count"] for step in steps)
        return answer


def describe_plan(plan: Answer) -> str:
    is_counted = "true_cost" in plan
    header, total = ["pattern", "estimate", "90% within"], ["cost", _amount(plan["cost"]), ""]
    if is_counted:
        header.append("count")
        total.append(_amount(plan["true_cost"]))
    rows = []
    for position, step in zip(plan["order"], plan["steps"], strict=True):
        row = [str(position), _amount(step["value"]), _interval(step)]
        if is_counted:
            row.append(_amount(step["count"]))
        rows.append([*row, " ".join(step["triple"])])
    table = aligned([[*header, ""], *rows, [*total, ""]], left=(0, len(header)))
    return f"{table}\n\n{plan['sparql'].strip()}"


def _interval(step: Answer) -> str:
    if step["exact"]:
        return "exact"
    if step["low"] == step["high"]:  # A baseline has no interval.
        return ""
    return f"{_amount(step['low'])} to {_amount(step['high'])}"


def _amount(value: float | None) -> str:
    """An exact count may be an integer too large for a float."""
    return rounded(None if value is None or value > 1e300 else value)
