"""What the gateway makes of a query: its estimate, and the text to send. Both are remembered."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from cachetools import LRUCache

from gnce.errors import QueryError
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.index.statistics import predicate_ids
from gnce.optimizer import planner
from gnce.optimizer.servers import ServerAdapter, Verdict
from gnce.optimizer.sizes import takes_whole_queries
from gnce.service.live_model import LiveModel
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.parsing import parse_whole

_JOIN = "SELECT * { ?a ?p ?b . ?b ?p ?c . ?c ?q ?d . ?d ?q ?a }"
_CLAUSES = (
    "?a P ?b OPTIONAL { ?b ?p ?c } MINUS { ?a P ?a } FILTER NOT EXISTS { ?b P ?a }",
    "?a P* ?b { ?b P+ ?c } UNION { ?c P? ?b } VALUES ?c { P }",
    '?a ?p ?b FILTER(?b > 1 || CONTAINS(LCASE(STR(?b)), "a") || REGEX(?b, "a.b") || LANG(?b) = "en" || ?a != ?b)',
    '?a P ?b FILTER(STRSTARTS(STR(?b), "a")) BIND(STRLEN(STR(?b)) AS ?c)',
    "?a ?p ?b . ?a ?q ?c FILTER(YEAR(?b) - YEAR(?c) < 0 || ?b IN (1, 2))",
    "{ SELECT ?a (COUNT(DISTINCT ?b) AS ?n) { ?a ?p ?b } GROUP BY ?a }",
)

logger = logging.getLogger(__name__)
Found = TypeVar("Found")
_MOST_CHARACTERS = 1 << 23
"""Of the queries that are remembered. More plans a rare query again less often, and takes that much memory."""
_CHARACTERS_AN_ENTRY = 300  # What an entry takes beside its texts.


def warm_up(estimator: Estimator) -> None:
    """Plan one cyclic query, and estimate a query with each kind of operator, under a small budget."""
    quick, graph = estimator.with_budget(work_budget=100_000), estimator.model.graph
    planner.plan_of(planner.order_of(quick, _JOIN, False, False))
    if takes_whole_queries(estimator):
        predicate = graph.term_text(int(predicate_ids(graph.statistics)[0])) if graph.has_triples else "<urn:p>"
        for clause in _CLAUSES:
            quick.estimate(f"SELECT DISTINCT ?a {{ {clause.replace(' P', f' {predicate}')} }}", rows=True)


class Decision:
    """Each half is worked out when it is first asked for, so that the estimate can wait until the query is sent."""

    def __init__(self, estimator: Estimator, adapter: ServerAdapter, open_world: bool, query: str) -> None:
        self._estimator, self._adapter, self._is_open, self.query = estimator, adapter, open_world, query
        self._tree: WholeQuery | None = None
        self._rows: Estimate | None = None
        self._verdict: Verdict | None = None
        self.has_rows = False

    @property
    def has_verdict(self) -> bool:
        return self._verdict is not None

    def rows(self) -> Estimate | None:
        """None for a query that gnce cannot read or estimate."""
        if not self.has_rows:
            self._rows, self.has_rows = self._tried(self._estimate, lambda _: None), True
            self._forget_tree()
        return self._rows

    def verdict(self) -> Verdict:
        if self._verdict is None:
            self._verdict = self._tried(self._decide, lambda reason: Verdict(None, reason))
            self._forget_tree()
        return self._verdict

    def keep_untouched(self) -> None:
        self._verdict = Verdict(None, "The store refused it in gnce's order.")

    def _estimate(self, tree: WholeQuery) -> Estimate | None:
        return self._estimator.estimate(tree, open_world=self._is_open, rows=True)  # type: ignore[arg-type]

    def _decide(self, tree: WholeQuery) -> Verdict:
        return self._adapter.verdict(self._estimator, self.query, tree, self.rows)

    def _tried(self, work: Callable[[WholeQuery], Found], failed: Callable[[str], Found]) -> Found:
        try:
            tree = self._tree = self._tree or parse_whole(self.query, self._estimator.prefixes)
            return work(tree)
        except (QueryError, UnicodeError) as error:
            return failed(str(error))
        except Exception:  # Whatever it is, the store can still answer.
            logger.exception("a query goes through untouched, since planning it failed: %.200r", self.query)
            return failed("Planning it failed.")

    def _forget_tree(self) -> None:
        if self.has_rows and self.has_verdict:
            self._tree = None


class Decisions:
    """Any number of threads may share one."""

    def __init__(self, model: LiveModel, adapter: ServerAdapter, open_world: bool) -> None:
        self._model, self._adapter, self._is_open = model, adapter, open_world
        self._known = LRUCache[str, Decision](_MOST_CHARACTERS, lambda own: len(own.query) + _CHARACTERS_AN_ENTRY)
        self._estimator, self._lock = model.estimator, threading.Lock()
        warm_up(model.estimator)

    def about(self, query: str) -> Decision:
        with self._lock:
            if self._estimator is not self._model.estimator:
                self._known.clear()
                self._estimator = self._model.estimator
            if (decision := self._known.get(query)) is None:
                decision = Decision(self._estimator, self._adapter, self._is_open, query)
                with suppress(ValueError):  # It is larger than the whole cache.
                    self._known[query] = decision
            return decision
