"""A SPARQL 1.1 query as a tree of nodes, which are never changed.

An atom is a string: `?name` for a variable, or a term in N-Triples form. A blank node of the query is a variable
whose name starts with HIDDEN, which `SELECT *` leaves out.

A group keeps its parts in their written order, where the standard's algebra nests them to the left. So the tree is
only as deep as the query's brackets. `Optional`, `Minus` and `Bind` apply to the parts before them, and any other part
is joined.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, TypeVar, dataclass_transform

HIDDEN = "?_:"

_Node = TypeVar("_Node")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def _node(cls: type[_Node]) -> type[_Node]:
    """A hashable dataclass that only the type checker keeps frozen: a frozen one takes three times as long to make."""
    return dataclass(slots=True, unsafe_hash=True)(cls)


# Expressions


@_node
class Call:
    name: str
    """A built-in function in upper case, with URI as IRI and isURI as ISIRI; a function's IRI in angle brackets; or
    one of || && (any number of arguments), ! = != < > <= >= * /, + - (one argument or two), IN and NOT IN (the value,
    then the list). IRI has the query's base as a second argument, if there is one. An engine's own aggregate, as in
    <f>(DISTINCT ?x), has one argument: a call named DISTINCT."""
    arguments: tuple[Expression, ...]


@_node
class Exists:
    group: Group
    is_negated: bool = False


@_node
class Aggregate:
    name: str
    """COUNT, SUM, MIN, MAX, AVG, SAMPLE or GROUP_CONCAT."""
    argument: Expression | None
    """None in COUNT(*)."""
    is_distinct: bool = False
    separator: str = " "


FIRST_COME_AGGREGATES = ("SAMPLE", "GROUP_CONCAT")
"""Their value depends on the order in which a group's rows come."""

Expression = str | Call | Exists | Aggregate

# Property paths. A plain predicate is its IRI.


@_node
class Inverse:
    path: PropertyPath


@_node
class Chain:
    """a/b"""

    steps: tuple[PropertyPath, ...]


@_node
class Alternatives:
    """a|b"""

    paths: tuple[PropertyPath, ...]


@_node
class Repetition:
    path: PropertyPath
    modifier: Literal["?", "*", "+"]


@_node
class NegatedSet:
    """!(a|^b)"""

    forward: tuple[str, ...]
    backward: tuple[str, ...] = ()


PropertyPath = str | Inverse | Chain | Alternatives | Repetition | NegatedSet

# The parts of a group


@_node
class Triple:
    """Of `a/b` and `^a` at a path's top the parser makes plain triples, with hidden variables between them.

    So a predicate is an atom, or a path that starts with an alternative, a repetition or a negated set.
    """

    subject: str
    predicate: PropertyPath
    object: str


@_node
class Optional:
    group: Group


@_node
class Minus:
    group: Group


@_node
class Lateral:
    """Jena's and Oxigraph's join that evaluates a group under each row so far. Only the planner makes one."""

    group: Group


@_node
class Union:
    branches: tuple[Group, ...]


@_node
class Bind:
    expression: Expression
    variable: str


@_node
class Values:
    variables: tuple[str, ...]
    rows: tuple[tuple[str | None, ...], ...]
    """None stands for UNDEF."""


@_node
class NamedGraph:
    name: str
    group: Group


@_node
class Service:
    name: str
    group: Group
    is_silent: bool = False


@_node
class Group:
    parts: tuple[Part, ...] = ()
    filters: tuple[Expression, ...] = ()
    """They hold for the whole group, wherever they were written."""


@_node
class Column:
    """An item of SELECT or of GROUP BY. For a plain ?x, both fields are ?x."""

    expression: Expression
    variable: str | None
    """None only in GROUP BY, for an expression with no AS."""


@_node
class Ordering:
    expression: Expression
    is_descending: bool = False


@_node
class Select:
    """A WHERE clause with its modifiers. As a group's part, it is a subquery."""

    where: Group
    columns: tuple[Column, ...] | None = None
    """None for *, and in a query of another form than SELECT."""
    duplicates: Literal["", "DISTINCT", "REDUCED"] = ""
    group_by: tuple[Column, ...] = ()
    having: tuple[Expression, ...] = ()
    order_by: tuple[Ordering, ...] = ()
    limit: int | None = None
    offset: int | None = None
    values: Values | None = None


Part = Triple | Optional | Minus | Lateral | Union | Bind | Values | NamedGraph | Service | Group | Select


@_node
class Notes:
    """What the parser saw, and the tree does not tell or tells only after a walk."""

    has_graph: bool
    has_where: bool
    filter_places: list[tuple[Group, list[int]]]
    """Each group that has filters, and the number of its parts that were written before each of them."""
    is_standard: bool = True
    """Whether every engine reads the text as this tree. Some have their own prefixes, tell "a" from "a"^^xsd:string or
    @en from @EN, or resolve escapes at another time."""


@_node
class WholeQuery:
    select: Select
    form: Literal["SELECT", "ASK", "CONSTRUCT", "DESCRIBE"] = "SELECT"
    template: tuple[Triple, ...] = ()
    """Of CONSTRUCT."""
    described: tuple[str, ...] = ()
    """The atoms after DESCRIBE. There are none for *."""
    default_graphs: tuple[str, ...] = ()
    named_graphs: tuple[str, ...] = ()
    """Those of FROM, and of FROM NAMED."""
    dropped: tuple[str, ...] = ()
    """What the tree is without, such as an engine's extensions: "DEFINE", "hints", "the label service"."""
    notes: Notes | None = field(default=None, compare=False, repr=False)
    """None in a tree that was not parsed."""
