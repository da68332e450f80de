"""An upper bound on a whole query's solutions: the product of those of its parts, each taken alone."""

import math
from collections.abc import Iterable
from itertools import groupby

from gnce.numeric import EXACT_BELOW
from gnce.sparql import algebra
from gnce.sparql.algebra import Group, Part, PropertyPath, Select
from gnce.sparql.scopes import is_grouped
from gnce.summary.whole.cases import Sizer

_ROUNDING = 1 + 1e-9


def _product(factors: Iterable[float]) -> float:
    listed = list(factors)
    product = math.prod(listed, start=1.0) if all(listed) else 0.0
    return _rounded_up(product)


def _rounded_up(bound: float) -> float:
    """A large float may have been rounded down."""
    return bound if bound < EXACT_BELOW else bound * _ROUNDING


def _of_path(sizer: Sizer, start: str, path: PropertyPath, end: str) -> float:
    match path:
        case str():
            return sizer.most([(start, path, end)])
        case algebra.Inverse():
            return _of_path(sizer, end, path.path, start)
        case algebra.Alternatives():
            return _rounded_up(sum(_of_path(sizer, start, own, end) for own in path.paths))
        case algebra.Chain():
            return _product(_of_path(sizer, "?a", step, "?b") for step in path.steps)
        case algebra.NegatedSet():
            return sizer.most([(start, "? p", end)]) + sizer.most([(end, "? p", start)])
    return (sizer.most_nodes + 2) ** ((start[0] == "?") + (end[0] == "?"))


def _is_plain(part: Part) -> bool:
    return isinstance(part, algebra.Triple) and isinstance(part.predicate, str)


def _of_part(sizer: Sizer, part: Part) -> float:
    match part:
        case algebra.Triple():
            return _of_path(sizer, part.subject, part.predicate, part.object)
        case algebra.Optional():
            return max(most_solutions(sizer, part.group), 1.0)
        case algebra.Union():
            return _rounded_up(sum(most_solutions(sizer, branch) for branch in part.branches))
        case algebra.Values():
            return len(part.rows)
        case Group() | algebra.NamedGraph():
            return most_solutions(sizer, part if isinstance(part, Group) else part.group)
        case Select():
            return min(
                max(most_rows(sizer, part) - min(part.offset or 0, 2**53), 0.0),
                math.inf if part.limit is None else part.limit,
            )
    return 1.0


def most_solutions(sizer: Sizer, group: Group) -> float:
    factors: list[float] = []
    for is_plain, parts in groupby(group.parts, _is_plain):
        if is_plain:
            factors.append(
                sizer.most([(t.subject, str(t.predicate), t.object) for t in parts if isinstance(t, algebra.Triple)])
            )
        else:
            factors += (_of_part(sizer, part) for part in parts)
    return _product(factors)


def most_rows(sizer: Sizer, select: Select) -> float:
    """Before OFFSET and LIMIT."""
    most = most_solutions(sizer, select.where)
    return _product(
        [1.0 if is_grouped(select) and not select.group_by else most, len(select.values.rows) if select.values else 1.0]
    )
