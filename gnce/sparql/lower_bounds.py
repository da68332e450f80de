"""Simpler queries whose counts are a lower bound on a query's: an OPTIONAL drops no row, and nor does a UNION."""

from collections.abc import Iterator
from dataclasses import replace

from gnce.sparql.algebra import Bind, Group, NamedGraph, Optional, Part, Select, Union
from gnce.sparql.bindings import NO_VARIABLES, Variables, certain, mentioned
from gnce.sparql.scopes import counts_solutions, descendants, in_scope, is_grouped

_MOST_BRANCHES, _MOST_PASSES = 8, 4


def _only_projects(select: Select) -> bool:
    """Whether it has a row for each solution of its WHERE clause, with the same values."""
    is_sliced = select.limit is not None or select.offset
    is_plain = all(column.expression == column.variable for column in select.columns or ())
    return is_plain and not is_sliced and counts_solutions(select, rows=True)


def _optionals(part: Part) -> Iterator[tuple[Optional | Bind, Variables]]:
    """Each OPTIONAL and BIND whose rows reach the top, with the variables that it may be the first to bind."""
    match part:
        case Group():
            bound, earlier = NO_VARIABLES, set[str]()
            for inner in part.parts:
                if isinstance(inner, Optional | Bind):
                    yield inner, frozenset(in_scope(inner)) - bound
                else:  # Its join with an earlier OPTIONAL drops the rows on which the two disagree.
                    yield from ((own, new) for own, new in _optionals(inner) if earlier.isdisjoint(new))
                    bound |= certain(inner)
                earlier.update(in_scope(inner))
        case Union():
            for branch in part.branches:
                yield from _optionals(branch)
        case NamedGraph():
            yield from _optionals(part.group)
        case Select() if _only_projects(part):
            yield from _optionals(part.where)


def _has_optional(found: list[tuple[Optional | Bind, Variables]]) -> bool:
    return any(isinstance(part, Optional) for part, _ in found)


def _without(group: Group, dropped: set[int]) -> Group:
    """`dropped` has the id() of each OPTIONAL and BIND, since two may be equal."""

    def pruned(part: Part) -> Part:
        match part:
            case Group():
                return _without(part, dropped)
            case Union():
                return Union(tuple(_without(branch, dropped) for branch in part.branches))
            case NamedGraph():
                return replace(part, group=_without(part.group, dropped))
            case Select() if _only_projects(part):
                return replace(part, where=_without(part.where, dropped))
        return part

    return replace(group, parts=tuple(pruned(part) for part in group.parts if id(part) not in dropped))


def without_optionals(select: Select, rows: bool, only_last: bool = False) -> Select | None:
    """The query without its own OFFSET and LIMIT, and without each OPTIONAL and BIND that nothing tests or joins.

    It has no more rows than the query has before those two. None where no OPTIONAL can go. With `only_last`,
    all that is before the last OPTIONAL stays.
    """
    if not any(isinstance(part, Optional) for part in descendants(select.where)):  # It is the usual case, and quick.
        return None
    optionals, outside = list(_optionals(select.where)), mentioned(select.values) if select.values else NO_VARIABLES
    if not _has_optional(optionals):
        return None
    if only_last:
        del optionals[: max(place for place, (part, _) in enumerate(optionals) if isinstance(part, Optional))]
    unaffected = 0  # The first parts. What they mention matters only where rows may turn out equal.
    if rows and (select.duplicates == "DISTINCT" or select.having or is_grouped(select)):
        # With fewer keys bound, there are no more groups. That does not hold of what is computed from them.
        is_distinct = select.duplicates == "DISTINCT"
        if select.having or (is_grouped(select) and (is_distinct or select.values)):
            return None
        keys = select.group_by if is_grouped(select) else select.columns or ()
        outside = outside.union(*(mentioned(key.expression) for key in keys if key.expression != key.variable))
        select = replace(select, order_by=select.order_by if is_grouped(select) else (), offset=None, limit=None)
    else:
        select = Select(select.where, values=None if is_grouped(select) else select.values)
        [first, *others] = select.where.parts
        if (
            isinstance(first, Select)
            and _only_projects(first)
            and not (others or select.where.filters or select.values)
        ):
            return without_optionals(first, False, only_last)
        if only_last:
            unaffected = next((place for place, part in enumerate(select.where.parts) if part is optionals[0][0]), 0)
    for _ in range(_MOST_PASSES):  # An OPTIONAL that must stay may read the variables of another.
        where = _without(select.where, {id(optional) for optional, _ in optionals})
        read = outside | mentioned(replace(where, parts=where.parts[unaffected:]))
        unread = [(optional, new) for optional, new in optionals if read.isdisjoint(new)]
        if len(unread) == len(optionals):
            return replace(select, where=where) if _has_optional(optionals) else None
        optionals = unread
    return None


def union_branches(where: Group) -> list[Group]:
    """The clause with its first UNION replaced by each of a few branches. Their solutions add up to at most its own."""
    for place, part in enumerate(where.parts):
        if isinstance(part, Union):
            before, after = where.parts[:place], where.parts[place + 1 :]
            return [Group((*before, branch, *after), where.filters) for branch in part.branches[:_MOST_BRANCHES]]
    return []
