"""`gnce plan`: a query's join order with an estimate for each step, as JSON and as a table."""

from dataclasses import dataclass
from typing import Any

from gnce.cli.answers import Answer, describe_count
from gnce.errors import QueryError
from gnce.evaluation.tables import aligned
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.logical_plan.nodes import basic_pattern
from gnce.optimizer import planner
from gnce.optimizer.adapter import Adapter
from gnce.optimizer.subqueries import Estimates

_STEP_KEYS = ("value", "low", "high", "upper_bound", "exact", "unknown_terms", "lower_bound")


@dataclass(frozen=True)
class PlanRequest:
    """How the queries of one command are to be planned."""

    estimator: Estimates
    cautious: bool
    open_world: bool
    adapter: Adapter[str] | None
    """The adapter of the engine that must keep the order, if one was named."""
    graph: Graph | None
    """The graph on which to count each step exactly, with --analyze."""

    def answer(self, source: Any) -> Answer:
        if isinstance(source, QueryError):
            raise source
        order = planner.order_of(self.estimator, source, self.cautious, self.open_world)
        plan, steps = planner.plan_of(order, self.adapter), list[Answer]()
        for move, estimate in zip(planner.pattern_moves(order), plan.steps, strict=True):
            steps.append({"triple": planner.atoms_of(move)} | {key: estimate.to_json()[key] for key in _STEP_KEYS})
            if self.graph is not None:
                joined = order.sizes.plan(move.steps_after)
                steps[-1]["count"] = count_query(self.graph, basic_pattern(joined.root) or joined, False)
        answer = {"order": plan.order, "sparql": plan.sparql, "cost": plan.cost, "steps": steps}
        return answer if self.graph is None else answer | {"true_cost": sum(step["count"] for step in steps)}


def describe_plan(plan: Answer) -> str:
    """Return a table of the plan's steps, and the query in that order."""
    is_counted = "true_cost" in plan
    header, total = ["pattern", "estimate", "90% within"], ["cost", describe_count(plan["cost"]), ""]
    if is_counted:
        header.append("count")
        total.append(describe_count(plan["true_cost"]))
    rows = []
    for position, step in zip(plan["order"], plan["steps"], strict=True):
        row = [str(position), describe_count(step["value"]), _interval(step)]
        if is_counted:
            row.append(describe_count(step["count"]))
        rows.append([*row, " ".join(step["triple"])])
    table = aligned([[*header, ""], *rows, [*total, ""]], left=(0, len(header)))
    return f"{table}\n\n{plan['sparql'].strip()}"


def _interval(step: Answer) -> str:
    if step["exact"]:
        return "exact"
    if step["low"] == step["high"]:  # A baseline has no interval.
        return ""
    return f"{describe_count(step['low'])} to {describe_count(step['high'])}"
