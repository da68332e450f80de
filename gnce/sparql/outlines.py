"""A tree's basic graph patterns, and the names of what an answer leaves out."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.sparql.algebra import (
    Aggregate,
    Alternatives,
    Bind,
    Exists,
    Expression,
    Group,
    Minus,
    NamedGraph,
    NegatedSet,
    Optional,
    Part,
    PropertyPath,
    Repetition,
    Select,
    Service,
    Triple,
    Union,
    Values,
    WholeQuery,
)
from gnce.sparql.dialects import LABEL_SERVICE
from gnce.sparql.query import NO_PREFIXES, Query
from gnce.sparql.scopes import descendants, is_grouped, subexpressions
from gnce.sparql.syntax.queries import tree_of

_CONSTRUCTS = {
    Optional: "OPTIONAL",
    Union: "UNION",
    Minus: "MINUS",
    NamedGraph: "GRAPH",
    Service: "SERVICE",
    Bind: "BIND",
    Values: "VALUES",
}


class Block(NamedTuple):
    within: tuple[str, ...]
    """The constructs around it, from the outside in."""
    atoms: list[str]


class Outline(NamedTuple):
    blocks: list[Block]
    constructs: tuple[str, ...]
    """What makes the query more than one basic graph pattern."""
    left_out: tuple[str, ...]


def left_out(query: WholeQuery, rows: bool) -> tuple[str, ...]:
    """What the query has and an answer leaves out. With `rows`, the answer applies the modifiers."""
    select = query.select
    if rows:
        names: list[str] = [query.form] if query.form in ("CONSTRUCT", "DESCRIBE") else []
    else:
        names = _form_and_modifiers(query)
    if query.notes.has_graph if query.notes else any(isinstance(part, NamedGraph) for part in descendants(select)):
        names.append("GRAPH")
    if query.default_graphs or query.named_graphs:
        names.append("FROM")
    names += query.dropped
    if not rows and select.values and is_grouped(select):
        names.append("VALUES")
    return tuple(names)


def _form_and_modifiers(query: WholeQuery) -> list[str]:
    select = query.select
    names: list[str] = [] if query.form == "SELECT" else [query.form]
    if select.duplicates:
        names.append(select.duplicates)
    if select.group_by:
        names.append("GROUP BY")
    elif select.columns or select.order_by:
        computed = [item for item in _selected(select) + _ordered(select) if not isinstance(item, str)]
        if computed and any(isinstance(inner, Aggregate) for inner in subexpressions(computed)):
            names.append("aggregates")
    if select.having:
        names.append("HAVING")
    if select.limit is not None:
        names.append("LIMIT")
    if select.offset is not None:
        names.append("OFFSET")
    return names


def _selected(select: Select) -> list[Expression]:
    return [column.expression for column in select.columns or ()]


def _ordered(select: Select) -> list[Expression]:
    return [ordering.expression for ordering in select.order_by]


def as_basic_pattern(query: WholeQuery, rows: bool) -> Query | None:
    """The query as one basic graph pattern, if that has the same answer and is within the limit."""
    where = query.select.where
    if where.filters or query.select.values or query.default_graphs or query.named_graphs:
        return None
    if (rows and query.select.duplicates) or _lacks_where(query):
        return None
    atoms: list[str] = []
    if not _gather(_parts_but_labels(where, query), atoms) or len(atoms) > 3 * MAX_PATTERNS:
        return None
    names = (*_form_and_modifiers(query), *query.dropped)
    return None if rows and names != left_out(query, rows) else Query(atoms, names)


def _gather(parts: Iterable[Part], atoms: list[str]) -> bool:
    for part in parts:
        if isinstance(part, Triple) and isinstance(part.predicate, str):
            atoms += part.subject, part.predicate, part.object
        elif not isinstance(part, Group) or part.filters or not _gather(part.parts, atoms):
            return False
    return True


def _lacks_where(query: WholeQuery) -> bool:
    return query.notes is not None and not query.notes.has_where


def _parts_but_labels(group: Group, query: WholeQuery) -> tuple[Part, ...]:
    """Without the BINDs that stand for the label service. At the end of a WHERE clause, they change no count."""
    if LABEL_SERVICE not in query.dropped:
        return group.parts
    parts = list(group.parts)
    while parts and isinstance(last := parts[-1], Bind) and isinstance(last.expression, str):
        parts.pop()
    return tuple(parts)


def outline_of(source: Any, prefixes: Mapping[str, str] = NO_PREFIXES) -> Outline:
    """Take a query, or a workload's record, apart."""
    if isinstance(source, QueryError):
        raise source
    query = tree_of(source, prefixes)
    outliner = _Outliner(query)
    if query.default_graphs or query.named_graphs:
        outliner.constructs.append("FROM")
    if _lacks_where(query):
        outliner.constructs.append("DESCRIBE with no WHERE clause")
    outliner.select(query.select, ())
    blocks = [block for block in outliner.blocks if block.atoms]
    return Outline(blocks, tuple(dict.fromkeys(outliner.constructs)), (*_form_and_modifiers(query), *query.dropped))


class _Outliner:
    def __init__(self, query: WholeQuery) -> None:
        self.blocks, self.constructs, self._query = list[Block](), list[str](), query
        self._filter_places = {id(group): places for group, places in query.notes.filter_places} if query.notes else {}

    def select(self, select: Select, within: tuple[str, ...]) -> None:
        if select.values:
            self.constructs.append("VALUES")
        self._group(select.where, within)
        if within:  # The expressions of the outermost SELECT do not bear on its WHERE clause.
            keys = [key.expression for key in select.group_by]
            self._tests([*_selected(select), *keys, *select.having, *_ordered(select)], within)

    def _tests(self, expressions: list[Expression], within: tuple[str, ...]) -> None:
        for test in subexpressions(expressions):
            if isinstance(test, Exists):
                self._group(test.group, (*within, "NOT EXISTS" if test.is_negated else "EXISTS"))

    def _new_block(self, within: tuple[str, ...]) -> Block:
        self.blocks.append(Block(within, []))
        return self.blocks[-1]

    def _as_written(self, group: Group) -> list[Part | Expression]:
        parts = _parts_but_labels(group, self._query) if group is self._query.select.where else group.parts
        places = self._filter_places.get(id(group), [len(parts)] * len(group.filters))
        items: list[tuple[int, Part | Expression]] = [*zip(places, group.filters, strict=True), *enumerate(parts)]
        return [item for _, item in sorted(items, key=lambda placed: placed[0])]

    def _group(self, group: Group, within: tuple[str, ...], block: Block | None = None) -> None:
        block = block or self._new_block(within)
        for item in self._as_written(group):
            if isinstance(item, Triple) and isinstance(item.predicate, str):
                block.atoms.extend((item.subject, item.predicate, item.object))
            elif isinstance(item, Triple):
                self.constructs.append(f"the property path operator {_operator(item.predicate)}")
            elif isinstance(item, Group):
                self._group(item, within, block if _is_plain(item) else None)
            elif isinstance(item, Select):
                self.constructs.append("a subquery")
                self.select(item, (*within, "a subquery"))
            elif isinstance(item, Expression):
                self.constructs.append("FILTER")
                self._tests([item], within)
            else:
                self._construct(item, within)
                block = self._new_block(within)

    def _construct(self, part: Part, within: tuple[str, ...]) -> None:
        name = _CONSTRUCTS[type(part)]
        self.constructs.append(name)
        if isinstance(part, Union):
            for branch in part.branches:
                self._group(branch, (*within, name))
        elif isinstance(part, Bind):
            self._tests([part.expression], within)
        elif isinstance(part, Optional | Minus | NamedGraph | Service):
            self._group(part.group, (*within, name))


def _operator(path: PropertyPath) -> str:
    match path:
        case Repetition():
            return path.modifier
        case Alternatives():
            return "|"
        case NegatedSet():
            return "!"
    return "/ or ^"


def _is_plain(group: Group) -> bool:
    """Whether a nested group is just more triple patterns."""
    return not group.filters and all(
        isinstance(part, Triple) or (isinstance(part, Group) and _is_plain(part)) for part in group.parts
    )
