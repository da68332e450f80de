"""Loading of the kernels that estimating and planning need, so that no client waits for them."""

from gnce.estimator.estimator import Estimator
from gnce.index.statistics import predicate_ids
from gnce.optimizer import planner
from gnce.optimizer.sizes import takes_whole_queries

_JOIN = "SELECT * { ?a ?p ?b . ?b ?p ?c . ?c ?q ?d . ?d ?q ?a }"
_CLAUSES = (
    "?a P ?b OPTIONAL { ?b ?p ?c } MINUS { ?a P ?a } FILTER NOT EXISTS { ?b P ?a }",
    "?a P* ?b { ?b P+ ?c } UNION { ?c P? ?b } VALUES ?c { P }",
    '?a ?p ?b FILTER(?b > 1 || CONTAINS(LCASE(STR(?b)), "a") || REGEX(?b, "a.b") || LANG(?b) = "en" || ?a != ?b)',
    '?a P ?b FILTER(STRSTARTS(STR(?b), "a")) BIND(STRLEN(STR(?b)) AS ?c)',
    "?a ?p ?b . ?a ?q ?c FILTER(YEAR(?b) - YEAR(?c) < 0 || ?b IN (1, 2))",
    "{ SELECT ?a (COUNT(DISTINCT ?b) AS ?n) { ?a ?p ?b } GROUP BY ?a }",
)


def warm_up(estimator: Estimator) -> None:
    """Plan one cyclic query, and estimate a query with each kind of operator, under a small budget."""
    quick, graph = estimator.with_budget(work_budget=100_000), estimator.model.graph
    planner.plan_of(planner.order_of(quick, _JOIN, False, False))
    if takes_whole_queries(estimator):
        predicate = graph.term_text(int(predicate_ids(graph.statistics)[0])) if graph.has_triples else "<urn:p>"
        for clause in _CLAUSES:
            quick.estimate(f"SELECT DISTINCT ?a {{ {clause.replace(' P', f' {predicate}')} }}", rows=True)
