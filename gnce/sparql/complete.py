"""Any valid query, taken apart into its basic graph patterns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from gnce.errors import QueryError
from gnce.sparql.atoms import AtomReader, triples_of
from gnce.sparql.grammar import descendants, kind_of, parse_tree
from gnce.sparql.query import NO_PREFIXES, Query
from gnce.sparql.validity import GROUPS, check_validity, has_aggregate

_CONSTRUCTS = {
    "Filter": "FILTER",
    "OptionalGraphPattern": "OPTIONAL",
    "GroupOrUnionGraphPattern": "UNION",
    "MinusGraphPattern": "MINUS",
    "GraphGraphPattern": "GRAPH",
    "ServiceGraphPattern": "SERVICE",
    "Bind": "BIND",
    "InlineData": "VALUES",
}
_EXISTS = {"Builtin_EXISTS": "EXISTS", "Builtin_NOTEXISTS": "NOT EXISTS"}


class Block(NamedTuple):
    within: tuple[str, ...]
    """The constructs around it, from the outside in."""
    atoms: list[str]


class Outline(NamedTuple):
    blocks: list[Block]
    constructs: tuple[str, ...]
    """What makes the query more than one basic graph pattern."""
    left_out: tuple[str, ...]


def outline(text: str, prefixes: Mapping[str, str] = NO_PREFIXES) -> Outline:
    with parse_tree(text) as (prologue, query, originals):
        check_validity(query)
        return _Reader(AtomReader(originals, prologue, prefixes)).read(query)


def parse_complete(text: str, prefixes: Mapping[str, str] = NO_PREFIXES) -> Query:
    blocks, constructs, left_out = outline(text, prefixes)
    if constructs:
        raise QueryError(
            f"The query uses {' and '.join(constructs)}, but an estimate is for one basic graph pattern. "
            "Give the triple patterns alone; `gnce explain` shows each group of them."
        )
    return Query([atom for block in blocks for atom in block.atoms], left_out)


def _modifiers(query: Any) -> tuple[str, ...]:
    limits = query.limitoffset or {}
    modifiers = {
        query.name.removesuffix("Query").upper(): query.name != "SelectQuery",
        str(query.modifier): query.modifier,
        "GROUP BY": query.groupby,
        "aggregates": not query.groupby and has_aggregate([query.projection, query.orderby]),
        "HAVING": query.having,
        "LIMIT": "limit" in limits,
        "OFFSET": "offset" in limits,
    }
    return tuple(name for name, present in modifiers.items() if present)


class _Reader:
    def __init__(self, atoms: AtomReader) -> None:
        self._atoms, self._blocks, self._constructs = atoms, list[Block](), list[str]()

    def read(self, query: Any) -> Outline:
        for node in descendants(query):
            if kind_of(node) in ("pname", "literal"):
                self._atoms.atom(node)  # An unknown prefix or a bad escape is a fault wherever it stands.
        if query.datasetClause:
            self._constructs.append("FROM")
        if query.where is None and query.name == "DescribeQuery":
            self._constructs.append("DESCRIBE with no WHERE clause")
        self._select(query, ())
        blocks = [block for block in self._blocks if block.atoms]
        return Outline(blocks, tuple(dict.fromkeys(self._constructs)), _modifiers(query))

    def _select(self, query: Any, within: tuple[str, ...]) -> None:
        if "valuesClause" in query:
            self._constructs.append("VALUES")
        if query.where is not None:
            self._group(query.where, within)
        for group in self._tested_groups([query.projection, query.groupby, query.having, query.orderby]):
            if within:  # Those of the outermost SELECT do not bear on its WHERE clause.
                self._group(group.graph, (*within, _EXISTS[group.name]))

    @staticmethod
    def _tested_groups(expression: Any) -> list[Any]:
        return [node for node in descendants(expression, GROUPS) if kind_of(node) in _EXISTS]

    def _new_block(self, within: tuple[str, ...]) -> Block:
        self._blocks.append(Block(within, []))
        return self._blocks[-1]

    def _group(self, group: Any, within: tuple[str, ...], block: Block | None = None) -> None:
        if group.name == "SubSelect":
            self._constructs.append("a subquery")
            return self._select(group, (*within, "a subquery"))
        block = block or self._new_block(within)
        for part in group.part or []:
            if part.name == "TriplesBlock":
                self._triples(part.triples, block)
            elif part.name == "GroupOrUnionGraphPattern" and len(part.graph) == 1:
                self._group(part.graph[0], within, block if _is_plain(part.graph[0]) else None)
            else:
                self._construct(part, within)
                block = block if part.name == "Filter" else self._new_block(within)

    def _construct(self, part: Any, within: tuple[str, ...]) -> None:
        name = _CONSTRUCTS[part.name]
        self._constructs.append(name)
        for group in part.graph if name == "UNION" else filter(lambda graph: graph is not None, [part.graph]):
            self._group(group, (*within, name))
        for test in self._tested_groups(part.expr):
            self._group(test.graph, (*within, _EXISTS[test.name]))

    def _triples(self, triples: Any, block: Block) -> None:
        for subject, path, target in triples_of(triples):
            for found in self._atoms.patterns(self._atoms.atom(subject), path, self._atoms.atom(target)):
                self._constructs.append(found) if isinstance(found, str) else block.atoms.extend(found)


def _is_plain(group: Any) -> bool:
    """Whether a nested group is just more triple patterns."""
    return group.name != "SubSelect" and all(
        part.name == "TriplesBlock"
        or (part.name == "GroupOrUnionGraphPattern" and len(part.graph) == 1 and _is_plain(part.graph[0]))
        for part in group.part or []
    )
