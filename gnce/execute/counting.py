"""The exact number of a plan's rows."""

import math
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.execute.evaluation import BeyondFloatError, Evaluation
from gnce.execute.graph import Graph
from gnce.execute.translation import Translation
from gnce.logical_plan.bounds import without_last_extends
from gnce.logical_plan.evaluator import refusing_deep_plans
from gnce.logical_plan.lowering import lower
from gnce.logical_plan.nodes import (
    Bgp,
    Filter,
    Group,
    Node,
    Plan,
    Scalar,
    Slice,
    Window,
    atom_text,
    members,
    variables_in,
)
from gnce.logical_plan.rewrites import inline_groups, split_conjunctions
from gnce.logical_plan.rules.base import rewrite
from gnce.metering import LOOKUP, NO_DEADLINE, Meter, OutOfTimeError, OutOfWorkError
from gnce.numeric import EXACT_BELOW
from gnce.sparql.algebra import Call, WholeQuery
from gnce.sparql.query import Query

_WORK_BEFORE_EXCLUSION = (1 << 20) * LOOKUP
"""What listing the solutions gets first. Where they are few, that is quicker than a count for each partition."""
_MOST_PARTITIONS = 20_000
"""Each costs a count. With more, the solutions are listed after all."""
MEMORY_LIMIT = 4 << 30
"""The bytes that a count's tables and computed terms may take. More refuses fewer queries, and risks the process."""
_SAME_TERM = Call("SAMETERM", ("?a", "?b"))


class Inequalities(NamedTuple):
    rest: Group
    pairs: list[list[int]]
    """Of the variables that must differ."""


class CountTimeoutError(QueryError):
    """A count did not end in the time that it was given."""


def count_query(graph: Graph, query: Query | WholeQuery | Plan, rows: bool, timeout: float | None = None) -> int:
    """Of a plan, or of what `parse_any` gives. `timeout` is in seconds."""
    deadline = NO_DEADLINE if timeout is None else time.monotonic() + timeout
    try:
        if isinstance(query, Query):
            return graph.count(query, deadline)
        return _finished(count_rows(graph, query if isinstance(query, Plan) else lower(query, rows), deadline=deadline))
    except OutOfTimeError:
        raise CountTimeoutError(
            f"The count did not end within the timeout of {timeout:g} s. Raise the timeout, or ask for an estimate."
        ) from None


def _finished(count: int | None) -> int:
    if count is None:
        raise AssertionError("A count with no limit on its work gave up.")
    return count


@refusing_deep_plans
def count_rows(graph: Graph, plan: Plan, work_limit: float | None = None, deadline: float = NO_DEADLINE) -> int | None:
    """None where the work limit ran out."""

    def count(root: Node, window: Window, work: float = math.inf) -> int | None:
        meter = Meter(work, MEMORY_LIMIT, deadline)
        with suppress(OutOfWorkError):  # Compiling its expressions is work too.
            return count_translated(Translation(graph, Plan(root, window, plan.names), meter=meter))
        return None

    def count_merged(group: Group, partition: dict[int, int]) -> int:
        """Of the group with each variable made one with the least of its block."""
        if len(group.steps) == 1 and isinstance(bgp := group.steps[0], Bgp) and len(bgp.patterns) <= MAX_PATTERNS:
            atoms = [
                partition.get(atom, atom) if isinstance(atom, int) else atom for own in bgp.patterns for atom in own
            ]
            return graph.count(Query(list(map(atom_text, atoms))), deadline)
        same = [Scalar.of(_SAME_TERM, {"?a": one, "?b": other}) for one, other in partition.items() if one != other]
        return _finished(count(Group([*group.steps, *map(Filter, same)]), Window()))

    total = None
    if work_limit is None and (inequalities := as_inequalities(plan.root)):
        total = count(plan.root, plan.window, _WORK_BEFORE_EXCLUSION)
        if total is None:
            total = count_by_exclusion(inequalities.pairs, partial(count_merged, inequalities.rest), deadline)
    if total is None:
        total = count(plan.root, plan.window, work_limit or math.inf)
    return None if total is None else plan.window.kept_of(total)


def count_translated(query: Translation) -> int:
    """The solutions before OFFSET and LIMIT, as far as those look."""
    with query:
        with suppress(BeyondFloatError):
            if (total := query.total(Evaluation(query.setting))) < EXACT_BELOW:
                return int(total)
        return int(query.total(Evaluation(query.setting, dtype=object)))


def as_inequalities(root: Node) -> Inequalities | None:
    """If the plan is a group with filters ?a != ?b on certainly bound variables. One must be no literal: 1 = 1.0."""
    if not root.contains(Filter) or not isinstance(group := without_last_extends(root), Group):
        return None
    group = rewrite(group, (split_conjunctions, inline_groups))
    patterns = [pattern for step in group.children if isinstance(step, Bgp) for pattern in step.patterns]
    no_literals, pairs, rest, certain = variables_in([atom for own in patterns for atom in own[:2]]), [], [], 0
    for step in group.children:
        if isinstance(step, Filter) and step.is_inequality and not step.reads & ~certain and step.reads & no_literals:
            pairs.append(members(step.reads))
        else:
            rest.append(step)
        certain |= step.certain
    is_volatile = any(own.is_volatile for own in group.walk())
    is_repeatable = not is_volatile and not group.contains(Slice)
    return Inequalities(Group(rest), pairs) if pairs and is_repeatable else None


def count_by_exclusion(
    pairs: list[list[int]], count_merged: Callable[[dict[int, int]], int], deadline: float
) -> int | None:
    """Count by inclusion and exclusion, without listing the solutions. None where there are too many partitions.

    count(P with a != b) = count(P) - count(P with a and b as one variable). Applied to each pair in turn, that gives
    a sum over partitions of the variables, each term of which is a count with no such filter.
    """
    variables = sorted({variable for pair in pairs for variable in pair})

    @cache
    def count(partition: tuple[int, ...]) -> int:
        """A partition names the least variable of each variable's block."""
        return count_merged(dict(zip(variables, partition, strict=True)))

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
