"""The exact number of a plan's rows."""

import functools
import math
import time
from collections import Counter

import numpy as np

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.execute.evaluation import BeyondFloatError, Evaluation
from gnce.execute.graph import Graph
from gnce.execute.translation import Translation
from gnce.logical_plan.bounds import without_last_extends
from gnce.logical_plan.evaluator import refusing_deep_plans
from gnce.logical_plan.lowering import lower
from gnce.logical_plan.nodes import Atom, Bgp, Extend, Filter, Group, Node, Plan, Project, atom_text, members
from gnce.metering import LOOKUP, NO_DEADLINE, OutOfTimeError, OutOfWorkError
from gnce.numeric import EXACT_BELOW
from gnce.sparql.algebra import Call, WholeQuery
from gnce.sparql.query import Query
from gnce.sparql.scopes import conjuncts

_WORK_BEFORE_EXCLUSION = (1 << 20) * LOOKUP
"""What listing the solutions gets first. Where they are few, that is quicker than a count for each partition."""
_MOST_PARTITIONS = 20_000
"""Each costs a count. With more, the solutions are listed after all."""
_OF_INEQUALITIES = Bgp.types | Group.types | Filter.types | Extend.types | Project.types

Inequalities = tuple[Bgp, list[tuple[int, int]]]
"""A basic graph pattern, and the pairs of its variables that must differ."""


class CountTimeoutError(QueryError):
    """A count did not end in the time that it was given."""


def count_query(graph: Graph, query: Query | WholeQuery | Plan, rows: bool, timeout: float | None = None) -> int:
    """Of a plan, or of what `parse_any` gives. `timeout` is in seconds."""
    deadline = NO_DEADLINE if timeout is None else time.monotonic() + timeout
    try:
        if isinstance(query, Query):
            return graph.count(query, deadline)
        return count_rows(graph, query if isinstance(query, Plan) else lower(query, rows), deadline=deadline) or 0
    except OutOfTimeError:
        raise CountTimeoutError(
            f"The count did not end within the timeout of {timeout:g} s. Raise the timeout, or ask for an estimate."
        ) from None


@refusing_deep_plans
def count_rows(graph: Graph, plan: Plan, work_limit: float | None = None, deadline: float = NO_DEADLINE) -> int | None:
    """None where the work limit ran out."""
    query, total = Translation(graph, plan), None
    if work_limit is None and (inequalities := as_inequalities(plan.root)):
        total = count_translated(query, _WORK_BEFORE_EXCLUSION, deadline)
        total = count_by_exclusion(graph, inequalities, deadline) if total is None else total
    if total is None:
        total = count_translated(query, work_limit or math.inf, deadline)
    return None if total is None else plan.window.kept_of(total)


def count_translated(query: Translation, work_limit: float = math.inf, deadline: float = NO_DEADLINE) -> int | None:
    """The solutions before OFFSET and LIMIT, as far as those look. None where the work limit ran out."""
    try:
        try:
            return _total(query, work_limit, deadline, float)
        except BeyondFloatError:
            return _total(query, work_limit, deadline, object)
    except OutOfWorkError:
        return None


def _total(query: Translation, work_limit: float, deadline: float, dtype: type) -> int:
    evaluation, total = Evaluation(query.graph, query.terms, None, work_limit, dtype=dtype), 0
    evaluation.deadline = deadline
    with np.errstate(over="ignore", invalid="ignore"):
        for table in query.run(evaluation, 0):
            rows = np.add.reduce(table.weights)
            if dtype is float and not rows < EXACT_BELOW:
                raise BeyondFloatError
            total += int(rows)
            if total >= query.window.end:
                break
    return total


def as_inequalities(root: Node) -> Inequalities | None:
    """If the plan is a basic graph pattern under filters ?a != ?b. One side must be no literal, since 1 = 1.0."""
    if root.types & ~_OF_INEQUALITIES or not (root := without_last_extends(root)).children:
        return None
    (bgp, *filters), pairs = root.children, []
    if not isinstance(bgp, Bgp) or len(bgp.patterns) > MAX_PATTERNS:
        return None
    for step in filters:
        if not isinstance(step, Filter):
            return None
        for test in conjuncts([step.scalar.expression]):
            if not isinstance(test, Call) or test.name != "!=":
                return None
            first, second = (step.scalar.variables.get(str(name), 0) for name in test.arguments)
            if not (first and second and any({first, second} & {*pattern[:2]} for pattern in bgp.patterns)):
                return None
            pairs.append((first, second))
    return bgp, pairs


def count_by_exclusion(graph: Graph, inequalities: Inequalities, deadline: float) -> int | None:
    """Count by inclusion and exclusion, without listing the solutions. None where there are too many partitions.

    count(P with a != b) = count(P) - count(P with a and b as one variable). Applied to each filter in turn, that gives
    a sum over partitions of the variables, each term of which is a plain count. Subgraph isomorphism is the usual case.
    """
    bgp, pairs = inequalities
    variables = members(bgp.binds)

    @functools.cache
    def count(partition: tuple[int, ...]) -> int:
        """A partition names the least variable of each variable's block."""
        block: dict[Atom, Atom] = dict(zip(variables, partition, strict=True))
        atoms = [atom_text(block.get(atom, atom)) for pattern in bgp.patterns for atom in pattern]
        return graph.count(Query(atoms), deadline)

    signs = Counter({tuple(variables): 1})
    for pair in pairs:
        for partition, sign in list(signs.items()):
            kept, merged = sorted(partition[variables.index(variable)] for variable in pair)
            joined = tuple(kept if block == merged else block for block in partition)
            if time.monotonic() > deadline:
                raise OutOfTimeError
            if sign and count(joined):  # What has no solution has none once more is merged.
                signs[joined] -= sign
        if len(signs) > _MOST_PARTITIONS:
            return None
    return sum(sign * count(partition) for partition, sign in signs.items())
