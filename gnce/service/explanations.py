"""What /explain answers, for the page to draw."""

from typing import Any

from gnce.errors import QueryError
from gnce.estimator.estimator import Estimator
from gnce.estimator.explain import Explainer
from gnce.optimizer import planner
from gnce.service.gateway.route import Gateway
from gnce.sparql.labels import prefixes_of, shortened

Json = dict[str, Any]


def explanation_of(estimator: Estimator, query: str, open_world: bool, gateway: Gateway | None) -> Json:
    return {
        "tree": Explainer(estimator, open_world, rows=True).explain(query)["tree"],
        "plan": _plan(estimator, query, open_world),
        "gateway": gateway and _fate(gateway, query),
        "version": estimator.version,
    }


def _plan(estimator: Estimator, query: str, open_world: bool) -> Json:
    try:
        order = planner.order_of(estimator, query, False, open_world)
        plan = planner.plan_of(order)
    except QueryError as error:
        return {"error": str(error)}
    prefix_of = {iri: name for name, iri in prefixes_of(query, estimator.prefixes).items()}
    labels = (shortened(" ".join(planner.atoms_of(move)), prefix_of) for move in planner.pattern_moves(order))
    steps = [{"pattern": label} | step.to_json() for label, step in zip(labels, plan.steps, strict=True)]
    return {"steps": steps, "sparql": plan.sparql}


def _fate(gateway: Gateway, query: str) -> Json:
    decision = gateway.decisions.about(query)
    rewritten, reason = decision.verdict()
    if refusal := gateway.refusal(decision.rows()):
        return {"plan": "refused", "reason": refusal, "sparql": None}
    return {"plan": "rewritten" if rewritten else "untouched", "reason": reason, "sparql": rewritten}
