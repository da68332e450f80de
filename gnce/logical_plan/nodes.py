"""The operators of a logical plan. Each works out its own properties from those of its inputs, when it is made.

A `Group` is a sequence of steps. Most steps are joined with the rows before them. `LeftJoin`, `Minus`, `Exists`,
`Extend`, `Filter` and `Hint` are not: they apply to those rows, and so stand only in a group.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple, TypeVar

from gnce.config.limits import MAX_PATTERNS
from gnce.sparql.algebra import Aggregate, Call, Expression, PropertyPath, Repetition, Select
from gnce.sparql.expressions.closures import outline
from gnce.sparql.query import Query

Atom = int | str
"""A variable's number, or a term in N-Triples form."""
Pattern = tuple[Atom, Atom, Atom]
Count = TypeVar("Count", int, float)


def variables_in(atoms: Iterable[Atom]) -> int:
    variables = 0
    for atom in atoms:
        if type(atom) is int:
            variables |= 1 << atom
    return variables


def members(bits: int) -> list[int]:
    """The numbers in a set, in ascending order."""
    numbers = []
    while bits:
        numbers.append((bits & -bits).bit_length() - 1)
        bits &= bits - 1
    return numbers


def atom_text(atom: Atom) -> str:
    """With a variable named by its number, as in ?3."""
    return atom if isinstance(atom, str) else f"?{atom}"


class Scalar(NamedTuple):
    """An expression with no EXISTS and no aggregate: earlier operators compute those, and it reads their variables."""

    expression: Expression
    variables: dict[str, int]
    """The number of each name in it that is in scope. Any other name is unbound."""
    is_volatile: bool
    """Whether it may give another value each time, as RAND() does."""

    @classmethod
    def of(cls, expression: Expression, numbers: Mapping[str, int], visible: int = -1) -> Scalar:
        """Of the variables in `numbers`, those in the set `visible` are in scope."""
        names, _, is_volatile = outline(expression)
        variables = {}
        for name in names:
            if name in numbers and visible >> numbers[name] & 1:
                variables[name] = numbers[name]
        return cls(expression, variables, is_volatile)

    @classmethod
    def of_variable(cls, variable: int) -> Scalar:
        return cls(name := atom_text(variable), {name: variable}, is_volatile=False)

    @property
    def reads(self) -> int:
        return variables_in(self.variables.values())


class Window(NamedTuple):
    """OFFSET and LIMIT."""

    offset: float = 0
    limit: float = math.inf

    @property
    def end(self) -> float:
        """The rows after so many do not matter."""
        return self.offset + self.limit

    def kept_of(self, rows: Count) -> Count:
        """How many of so many rows it keeps.

        >>> Window(offset=2, limit=5).kept_of(4), Window(offset=2, limit=5).kept_of(1e9)
        (2, 5.0)
        """
        return type(rows)(min(max(rows - self.offset, 0), self.limit))


NODE_TYPES: list[type[Node]] = []


@dataclass(eq=False)
class Node:
    """A node is never changed once it is made. Two nodes are equal only if they are the same object."""

    written: Any = field(default=None, kw_only=True, repr=False)
    """What the node stands for in the syntax tree, for those who show a query or write it back. None if nothing."""

    method: ClassVar[str]
    """The name of its method in an `Evaluator`: that of its class, in snake case."""
    is_joined: ClassVar[bool] = True
    """Whether it has solutions by itself. Otherwise it applies to the steps before it."""

    binds = 0
    """The variables that its solutions may bind."""
    certain = 0
    """Those that each of its solutions binds."""
    uses = 0
    """All variables through which the rest of the plan can affect it, or it the rest."""
    reads = 0
    """Of a step that is not joined: the variables whose values decide what it does to a row."""
    outer = 0
    """Of a step in an OPTIONAL's filter: the variables of the OPTIONAL's left side, which it sees."""
    key = None  # type: int | None
    """Certainly bound variables on which no two of its solutions agree. None where solutions may repeat."""
    order = ()  # type: tuple[tuple[int, bool], ...]
    """The variables by which its solutions are sorted, each with whether it descends."""
    is_volatile = False
    """Of a step that is not joined: whether it may give another result for an equal row."""
    types = 0
    """A bit for the type of this node and of each within it, so that a search can skip what lacks a type."""

    def __init_subclass__(cls) -> None:
        if not cls.__name__.startswith("_") and not cls.types:  # To an evaluator, all kinds of hint are one.
            cls.method, cls.types = re.sub(r"\B(?=[A-Z])", "_", cls.__name__).lower(), 1 << len(NODE_TYPES)
            NODE_TYPES.append(cls)

    @property
    def children(self) -> Sequence[Node]:
        return ()

    def with_children(self, children: Sequence[Node]) -> Node:
        return self

    def contains(self, kind: type[Node]) -> bool:
        return bool(self.types & kind.types)

    def walk(self, types: int = -1) -> Iterator[Node]:
        """This node and all within it, in written order. `types` has the bit of each type that is wanted."""
        pending = [self]
        while pending:
            node = pending.pop()
            if node.types & types:
                if type(node).types & types:
                    yield node
                if type(node) is not Bgp:
                    pending += node.children[::-1]


@dataclass(eq=False)
class _Unary(Node):
    input: Node

    @property
    def children(self) -> Sequence[Node]:
        return (self.input,)

    def with_children(self, children: Sequence[Node]) -> Node:
        return replace(self, input=children[0])

    def _restrict(self, variables: int) -> None:
        """Take the properties of the input's solutions with only these variables."""
        source = self.input
        self.binds, self.certain = source.binds & variables, source.certain & variables
        self.types |= source.types

    def _project(self, variables: int) -> None:
        """As `_restrict`, for an operator that keeps every row."""
        self._restrict(variables)
        self.uses, key = self.input.uses, self.input.key
        self.key = None if key is None or key & ~variables else key


# What has solutions by itself


@dataclass(eq=False)
class Bgp(Node):
    """A basic graph pattern: triple patterns that are joined."""

    patterns: Sequence[Pattern]

    def __post_init__(self) -> None:
        variables = variables_in(chain.from_iterable(self.patterns))
        self.binds = self.certain = self.uses = self.key = variables

    @property
    def query(self) -> Query:
        return Query([atom_text(atom) for pattern in self.patterns for atom in pattern])


@dataclass(eq=False)
class Closure(Node):
    """A path with ?, * or +. Unlike any other path, it gives each pair of ends once."""

    subject: Atom
    path: Repetition
    object: Atom

    def __post_init__(self) -> None:
        self.binds = self.certain = self.uses = self.key = variables_in((self.subject, self.object))


@dataclass(eq=False)
class Values(Node):
    variables: Sequence[int]
    rows: Sequence[Sequence[str | None]]
    """None stands for UNDEF."""
    is_implied: bool = False
    """Whether it stands for a filter such as ?x IN (<a>, <b>)."""

    def __post_init__(self) -> None:
        self.binds = self.uses = variables_in(self.variables)
        for place, variable in enumerate(self.variables):
            if all(map(itemgetter(place), self.rows)):
                self.certain |= 1 << variable


@dataclass(eq=False)
class Union(Node):
    branches: Sequence[Node]

    def __post_init__(self) -> None:
        self.certain = -1
        for branch in self.branches:
            self.binds |= branch.binds
            self.certain &= branch.certain
            self.uses |= branch.uses
            self.types |= branch.types

    @property
    def children(self) -> Sequence[Node]:
        return self.branches

    def with_children(self, children: Sequence[Node]) -> Node:
        return Union(children, written=self.written)


@dataclass(eq=False)
class Group(Node):
    """Steps in their written order. With none, it has one solution, which binds nothing."""

    steps: Sequence[Node]
    is_select: bool = False
    """Whether it is no group in braces, but a WHERE clause or a grouping, and then what a SELECT adds to that."""

    sensitive = 0
    """The variables that a step reads where they may be unbound. A value from outside the group would change what
    the step does, so it is unsafe to push a join on them down into the group."""
    has_volatile_step = False

    def __post_init__(self) -> None:
        binds = certain = uses = sensitive = 0
        key: int | None = 0
        types = self.types
        for step in self.steps:
            if step.is_volatile:
                self.has_volatile_step = True
            elif step.reads:
                sensitive |= step.reads & ~certain & ~step.outer
            binds |= step.binds
            certain |= step.certain
            uses |= step.uses
            types |= step.types
            key = None if key is None or step.key is None else key | step.key
        self.binds, self.certain, self.uses, self.key, self.types = binds, certain, uses, key, types
        self.sensitive = sensitive

    @property
    def children(self) -> Sequence[Node]:
        return self.steps

    def with_children(self, children: Sequence[Node]) -> Group:
        return Group(children, self.is_select, written=self.written)


@dataclass(eq=False)
class Project(_Unary):
    """A subquery: its input's solutions, with only the selected variables."""

    variables: int

    def __post_init__(self) -> None:
        self._project(self.variables)


@dataclass(eq=False)
class Path(_Unary):
    """A path with | or !. Its input is the patterns, unions and closures that define it."""

    subject: Atom
    path: PropertyPath
    object: Atom

    def __post_init__(self) -> None:
        self._project(variables_in((self.subject, self.object)))


@dataclass(eq=False)
class Service(_Unary):
    """Its input is for another endpoint's graph."""

    name: str

    def __post_init__(self) -> None:
        self.binds, self.uses = self.input.binds, self.input.uses
        self.types |= self.input.types


# What needs all of its input. Within EXISTS, it has a result of its own for each outer row: `given` are that row's
# variables, and of those it uses the ones that its input does.


class Aggregation(NamedTuple):
    function: Aggregate
    reads: int
    """Its argument's variable or, for COUNT(DISTINCT *), all that are in scope. There are none for COUNT(*)."""
    variable: int


@dataclass(eq=False)
class Grouping(_Unary):
    """One row for each binding of the keys. With no keys, there is one row, even of no input."""

    keys: Sequence[int]
    aggregations: Sequence[Aggregation]
    given: int = 0

    def __post_init__(self) -> None:
        self._restrict(variables_in(self.keys))
        self.key = self.certain if self.certain == self.binds else None  # An unbound key joins like a bound one.
        self.binds |= variables_in([aggregation.variable for aggregation in self.aggregations])
        self.uses = self.binds | self.input.uses & self.given


@dataclass(eq=False)
class Distinct(_Unary):
    """One row for each binding of the variables, in the order of the first row that has it."""

    variables: int
    given: int = 0

    def __post_init__(self) -> None:
        self._restrict(self.variables)
        self.key = self.certain if self.certain == self.binds else None
        self.uses, self.order = self.binds | self.input.uses & self.given, self.input.order


@dataclass(eq=False)
class Sort(_Unary):
    """ORDER BY. It changes no count, so a plan has it only under a `Slice`."""

    keys: tuple[tuple[int, bool], ...]

    def __post_init__(self) -> None:
        self._restrict(-1)
        self.uses, self.order = self.input.uses, self.keys


@dataclass(eq=False)
class Slice(_Unary):
    """A subquery's OFFSET and LIMIT. It gives only the selected `variables`."""

    variables: int
    window: Window
    given: int = 0

    def __post_init__(self) -> None:
        self._restrict(self.variables)
        self.uses = self.binds | self.input.uses & self.given


# What applies to the steps before it


@dataclass(eq=False)
class LeftJoin(_Unary):
    """OPTIONAL. Its input is the right side, whose last steps are the filters that also see the left side."""

    given: int = 0
    is_joined = False

    def __post_init__(self) -> None:
        right = self.input
        self.binds, self.uses, self.reads = right.binds, right.uses, right.uses
        self.types |= right.types
        for step in right.children:
            if step.is_volatile and step.outer:
                self.is_volatile = True


@dataclass(eq=False)
class Minus(_Unary):
    """A solution of its input removes the rows that agree with it, if the two share a variable that both bind."""

    pairs: Sequence[tuple[int, int]]
    """The input has variables of its own. These are (the row's variable, the input's) for each shared name."""
    given: int = 0
    is_joined, key = False, 0

    def __post_init__(self) -> None:
        self.uses = self.reads = variables_in([left for left, _ in self.pairs]) | self.input.uses & self.given
        self.types |= self.input.types


@dataclass(eq=False)
class Exists(_Unary):
    """Tests whether its input has a solution once the row's values are put in for the `visible` variables.

    With a `variable`, it binds that to true or false. With none, it is a semi-join: it keeps the rows that pass.
    """

    visible: int
    is_negated: bool
    variable: int | None
    outer: int = 0
    is_volatile: bool = False
    is_joined, key = False, 0

    def __post_init__(self) -> None:
        self.binds = self.certain = 0 if self.variable is None else 1 << self.variable
        self.reads = self.input.uses & self.visible
        self.uses = self.reads | self.binds
        self.types |= self.input.types


@dataclass(eq=False)
class _Computation(Node):
    scalar: Scalar
    outer: int = field(default=0, kw_only=True)
    tested_row: int = field(default=0, kw_only=True)
    """For a volatile expression within EXISTS: the variable, as a set, that tells equal outer rows apart."""
    is_joined, key = False, 0

    def __post_init__(self) -> None:
        self.is_volatile = self.scalar.is_volatile
        self.uses = self.reads = self.scalar.reads | (self.tested_row if self.is_volatile else 0)


class Filter(_Computation):
    """Keeps the rows for which the expression is true."""

    @property
    def is_inequality(self) -> bool:
        """Whether it is ?a != ?b."""
        test, variables, _ = self.scalar
        return (
            len(variables) == 2 and isinstance(test, Call) and test.name == "!=" and {*test.arguments} == {*variables}
        )


@dataclass(eq=False)
class Extend(_Computation):
    """BIND, or AS. Where the expression fails, the variable stays unbound.

    A row that binds the variable already is kept only if it has the same term.
    """

    variable: int
    given: int = 0
    """Within EXISTS, the outer row's variables."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.binds = 1 << self.variable
        self.uses |= self.binds


@dataclass(eq=False)
class Hint(Node):
    """It changes no solution. It says what a FILTER or a BIND beside it implies, so that a variable that the group
    certainly binds may be looked up from others, in the place of a cross product. That is what it `binds`.
    """

    is_joined, key = False, 0


@dataclass(eq=False)
class Equality(Hint):
    """Only rows in which the two sides are equal are kept."""

    sides: tuple[Scalar, Scalar]
    targets: int
    """The variables that may be looked up: each is the only one of its side, and the group certainly binds it."""
    compares_terms: bool = False
    """Whether the sides must be the same term, and not just have the same value."""
    is_bind: bool = False
    """Whether a row passes if the first side fails."""

    def __post_init__(self) -> None:
        self.uses, self.binds = self.sides[0].reads | self.sides[1].reads, self.targets


class Limit(NamedTuple):
    """What a value is at most, or at least, but for rounding."""

    is_upper: bool
    summands: tuple[tuple[int, Scalar], ...]
    """Each with its sign. A sum of several is a limit only where all of them are numbers."""

    @property
    def reads(self) -> int:
        return variables_in(number for _, summand in self.summands for number in summand.variables.values())


@dataclass(eq=False)
class Range(Hint):
    """Only rows in which an expression of one variable is within the limits are kept."""

    value: Scalar
    limits: Sequence[Limit]

    def __post_init__(self) -> None:
        self.uses = self.binds = self.value.reads
        for limit in self.limits:
            self.uses |= limit.reads


class Plan(NamedTuple):
    """The answer is the number of the root's solutions that the window keeps."""

    root: Node
    window: Window
    names: Sequence[str]
    """Each variable's name in the query, by its number."""
    written: Select | None = None


def basic_pattern(node: Node) -> Query | None:
    """The node as one basic graph pattern, if it is nothing but triple patterns and braces, and within the limit."""
    if node.types & ~(Bgp.types | Group.types):
        return None
    atoms = [atom for inner in node.walk() if isinstance(inner, Bgp) for atom in inner.query.atoms]
    return Query(atoms) if len(atoms) <= 3 * MAX_PATTERNS else None
