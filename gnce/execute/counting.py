"""The exact number of a whole query's rows."""

import functools
import math
import time
from collections import Counter

import numpy as np

from gnce.bgp.work import NO_DEADLINE, OutOfTimeError
from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.execute.evaluation import BeyondFloatError, Evaluation, OutOfWorkError
from gnce.execute.graph import Graph
from gnce.execute.translation import Translated, translate
from gnce.numeric import EXACT_BELOW
from gnce.sparql.algebra import Call, Group, Triple, WholeQuery
from gnce.sparql.query import Query
from gnce.sparql.scopes import conjuncts, counts_solutions

# MERGED: Count a basic graph pattern under filters ?a != ?b without listing its solutions, by inclusion and exclusion.
#
# count(P with a != b) = count(P) - count(P with a and b as one variable). Applied to each filter in turn, that gives a
# sum over partitions of the variables, each term of which is a plain count. Subgraph isomorphism is the usual case.

_MOST_PARTITIONS = 20_000


def _atoms(group: Group) -> list[str]:
    triples = [part for part in group.parts if isinstance(part, Triple) and isinstance(part.predicate, str)]
    return [str(atom) for triple in triples for atom in (triple.subject, triple.predicate, triple.object)]


def excludes_only(group: Group) -> bool:
    """Whether it is a basic graph pattern under such filters. One side must be no literal, since 1 = 1.0."""
    atoms = _atoms(group)
    variables, resources = {atom for atom in atoms if atom[0] == "?"}, {*atoms[::3], *atoms[1::3]}
    return len(atoms) == 3 * len(group.parts) <= 3 * MAX_PATTERNS and all(
        isinstance(test, Call)
        and test.name == "!="
        and variables >= set(test.arguments)
        and resources & set(test.arguments)
        for test in conjuncts(group.filters)
    )


def count_by_exclusion(graph: Graph, group: Group, deadline: float) -> int | None:
    """None where there are too many partitions."""
    atoms = _atoms(group)
    variables = sorted({atom for atom in atoms if atom[0] == "?"})
    pairs = [map(str, test.arguments) for test in conjuncts(group.filters) if isinstance(test, Call)]

    @functools.cache
    def count(partition: tuple[str, ...]) -> int:
        """A partition names the least variable of each variable's block."""
        renamed = dict(zip(variables, partition, strict=True))
        return graph.count(Query([renamed.get(atom, atom) for atom in atoms]), deadline)

    signs = Counter({tuple(variables): 1})
    for first, second in pairs:
        for partition, sign in list(signs.items()):
            kept, merged = sorted(partition[variables.index(variable)] for variable in (first, second))
            joined = tuple(kept if block == merged else block for block in partition)
            if time.monotonic() > deadline:
                raise OutOfTimeError
            if sign and count(joined):  # What has no solution has none once more is merged.
                signs[joined] -= sign
        if len(signs) > _MOST_PARTITIONS:
            return None
    return sum(sign * count(partition) for partition, sign in signs.items())


_WORK_BEFORE_EXCLUSION = 1 << 20


class CountTimeoutError(QueryError):
    """A count did not end in the time that it was given."""


def _total(graph: Graph, query: Translated, work_limit: float, deadline: float, dtype: type) -> int:
    """Up to where the query's LIMIT stops looking."""
    evaluation, total = Evaluation(graph, query.translation.terms, None, work_limit, dtype=dtype), 0
    evaluation.deadline = deadline
    with np.errstate(over="ignore", invalid="ignore"):
        for table in query.run(evaluation, 0):
            rows = table.weights.sum()
            if dtype is float and not rows < EXACT_BELOW:
                raise BeyondFloatError
            total += int(rows)
            if total >= query.offset + query.limit:
                break
    return total


def _total_within(graph: Graph, query: Translated, work_limit: float, deadline: float) -> int | None:
    try:
        try:
            return _total(graph, query, work_limit, deadline, float)
        except BeyondFloatError:
            return _total(graph, query, work_limit, deadline, object)
    except OutOfWorkError:
        return None


def count_rows(
    graph: Graph, query: WholeQuery, rows: bool, work_limit: float | None = None, deadline: float = NO_DEADLINE
) -> int | None:
    """Of the WHERE clause or, with `rows`, of the result. None where the work limit ran out."""
    translated, select = translate(graph, query, rows), query.select
    total = None
    if work_limit is None and counts_solutions(select, rows) and excludes_only(select.where):
        total = _total_within(graph, translated, _WORK_BEFORE_EXCLUSION, deadline)
        total = count_by_exclusion(graph, select.where, deadline) if total is None else total
    if total is None:
        total = _total_within(graph, translated, work_limit or math.inf, deadline)
    return None if total is None else int(min(max(total - translated.offset, 0), translated.limit))


def count_query(graph: Graph, query: Query | WholeQuery, rows: bool, timeout: float | None = None) -> int:
    """Of what `parse_any` gives. `timeout` is in seconds."""
    deadline = NO_DEADLINE if timeout is None else time.monotonic() + timeout
    try:
        if isinstance(query, Query):
            return graph.count(query, deadline)
        return count_rows(graph, query, rows, deadline=deadline) or 0
    except OutOfTimeError:
        raise CountTimeoutError(
            f"The count did not end within the timeout of {timeout:g} s. Raise --timeout, or ask for an estimate."
        ) from None
