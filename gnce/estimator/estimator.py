"""What a planner calls."""

import copy
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

from gnce.config.prefixes import checked_prefixes
from gnce.errors import GnceError, QueryError
from gnce.estimator.answering import EXACT, HAS_UNKNOWN_TERMS
from gnce.estimator.budgets import check_budgets, check_seconds, work_for
from gnce.estimator.estimate import Estimate, checked
from gnce.estimator.model import Model
from gnce.estimator.model_directory import WEIGHTS
from gnce.estimator.new_entities import number_new_entities
from gnce.estimator.whole_answers import answer_whole
from gnce.execute.counting import count_query
from gnce.numeric import Array
from gnce.sparql.parsing import parse_any
from gnce.sparql.query import Query, QueryLike
from gnce.storage.locations import Location
from gnce.storage.manifest import MANIFEST
from gnce.storage.stores import open_store
from gnce.storage.workdir import STATE, Workdir

_CHUNK = 128
"""The queries that a thread estimates in one go. More need fewer calls, and share the work less evenly."""


class Estimator:
    """A loaded model, as `gnce.load` returns it. Any number of threads may share one."""

    def __init__(
        self,
        location: Location,
        *,
        probe_budget: int | None = None,
        time_budget: float | None = None,
        work_budget: int | None = None,
        verify: bool = True,
        prefixes: Mapping[str, str] | None = None,
    ) -> None:
        check_budgets(probe_budget, time_budget, work_budget)
        self.model = Model.open(_model_folder(location), verify, probe_budget)
        """For gnce's own modules. It is no part of the public interface."""
        self.preset: str = self.model.manifest.preset
        """The preset's name."""
        self.version: int | None = self.model.manifest.version
        """The model's number in its work directory."""
        self.prefixes: dict[str, str] = self.model.manifest.prefixes | checked_prefixes(prefixes or {})
        """Those that hold in queries which do not declare them."""
        self.work_budget: int | None = None
        """The work that an estimate gets, if a budget of time or work was given. Equal work gives equal estimates."""
        self._take_budget(time_budget, work_budget)

    def with_budget(self, *, time_budget: float | None = None, work_budget: int | None = None) -> "Estimator":
        """The same model with another budget, as `gnce.load` takes it. It is cheap enough to call for each query.

        Examples:
            >>> gnce.load("work").with_budget(work_budget=50_000).work_budget
            50000
        """
        check_budgets(None, time_budget, work_budget)
        estimator = copy.copy(self)
        Estimator._take_budget(estimator, time_budget, work_budget)
        return estimator

    def _take_budget(self, seconds: float | None, work: int | None) -> None:
        work = work if seconds is None else work_for(float(seconds), self.model.pace)
        if work is not None:
            self.model, self.work_budget = self.model.with_work(work), int(work)

    def __repr__(self) -> str:
        return f"<gnce.Estimator: preset {self.preset}, version {self.version}>"

    def estimate(self, query: QueryLike, *, open_world: bool = False, rows: bool = False) -> Estimate:
        """Estimate SPARQL text, or a list of (subject, predicate, object) in N-Triples form with ?variables.

        The answer is for the WHERE clause. With `rows`, it is the number of rows that the query returns, after
        DISTINCT, grouping, LIMIT and OFFSET. A term that the graph lacks matches nothing. With `open_world`, it is
        taken for a new entity.

        Examples:
            >>> answer = gnce.load("work").estimate([("<urn:nobody>", "<http://example.org/knows>", "?who")])
            >>> answer.value, answer.exact, answer.unknown_terms
            (0.0, True, ('<urn:nobody>',))
        """
        parsed = parse_any(query, self.prefixes, rows)
        if not isinstance(parsed, Query):
            return answer_whole(self.model, parsed, rows, open_world)
        patterns = self.model.graph.encode(parsed)
        value, low, high, bound, least, status = self.model.answer(patterns)
        if status == HAS_UNKNOWN_TERMS:
            return self._with_unknown_terms(parsed, patterns, open_world)
        return checked(value, low, high, bound, status == EXACT, (), parsed.left_out, least)

    def estimate_many(
        self, queries: Iterable[QueryLike], *, open_world: bool = False, rows: bool = False
    ) -> list[Estimate]:
        """What `estimate` gives for each query, in order, computed on all cores.

        Examples:
            >>> [answer.value for answer in gnce.load("work").estimate_many(["ASK { ?s ?p ?o }", "SELECT * {}"])]
            [508.0, 1.0]
        """
        if isinstance(queries, str):
            raise QueryError("estimate_many takes a list of queries, but got one string. Call estimate for one query.")
        answers: list[Estimate | None] = []

        def basic_patterns() -> Iterator[Query]:
            """Whole queries are answered on the way, since their operators hold Python's lock."""
            for position, query in enumerate(queries):
                try:
                    parsed = parse_any(query, self.prefixes, rows)
                    answers.append(
                        None if isinstance(parsed, Query) else answer_whole(self.model, parsed, rows, open_world)
                    )
                except QueryError as error:
                    raise QueryError(f"Query {position} (counting from 0): {error}") from None
                if isinstance(parsed, Query):
                    yield parsed

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with ThreadPoolExecutor(cores) as pool:
            basic = basic_patterns()
            chunks = iter(lambda: list(islice(basic, _CHUNK)), [])
            pending = [pool.submit(self._estimate_chunk, chunk, open_world) for chunk in chunks]
        of_basic = (estimate for chunk in pending for estimate in chunk.result())
        return [answer or next(of_basic) for answer in answers]

    def count(self, query: QueryLike, rows: bool = False, timeout: float | None = None) -> int:
        """The exact number that `estimate` estimates. The model must hold the graph.

        A count that takes more than `timeout` seconds raises a `QueryError`. With no timeout, it may take hours.

        Examples:
            >>> query = "SELECT DISTINCT ?paper { ?paper <http://example.org/author> ?who FILTER(isIRI(?who)) }"
            >>> gnce.load("work").count(query, rows=True, timeout=600)
            32
        """
        check_seconds("timeout", timeout, 2.0)
        if not self.model.graph.has_triples:
            raise GnceError(
                f"A model of the preset {self.preset} holds no triples, so it cannot count. "
                "Use the preset probe, or run `gnce count` on the work directory."
            )
        seconds = None if timeout is None else float(timeout)
        return count_query(self.model.graph, parse_any(query, self.prefixes, rows), rows, seconds)

    def _estimate_chunk(self, queries: list[Query], open_world: bool) -> list[Estimate]:
        patterns, offsets = self.model.graph.encode_each(queries)
        answers = self.model.answer_each(patterns, offsets).tolist()
        return [
            self._with_unknown_terms(query, patterns[start:end], open_world)
            if status == HAS_UNKNOWN_TERMS
            else checked(value, low, high, bound, status == EXACT, (), query.left_out, least)
            for query, (value, low, high, bound, least, status), start, end in zip(
                queries, answers, offsets[:-1], offsets[1:], strict=True
            )
        ]

    def _with_unknown_terms(self, query: Query, patterns: Array, open_world: bool) -> Estimate:
        unknown = number_new_entities(self.model.graph, query, patterns)
        if not open_world:
            return checked(0.0, 0.0, 0.0, 0.0, True, unknown, query.left_out)
        value, low, high, bound, *_ = self.model.answer(patterns)
        return checked(value, low, high, bound, False, unknown, query.left_out)


def _model_folder(location: Location) -> Path:
    store = open_store(location, to_read=True)
    names = store.names("")
    if STATE not in names and (MANIFEST in names or WEIGHTS in names):
        return store.fetch("")
    return Workdir.open(location).published_model()
