"""A query as groups of steps, and the orders of a group's steps that keep its solutions.

Joins commute. OPTIONAL, MINUS, BIND and FILTER apply to what comes before them, so two neighbouring steps of which one
is such may change places only if every variable that one binds and the other mentions is surely bound before both.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.sparql.algebra import (
    Bind,
    Call,
    Exists,
    Expression,
    Group,
    Minus,
    NamedGraph,
    Optional,
    Part,
    Select,
    Service,
    Triple,
    Union,
    Values,
)
from gnce.sparql.bindings import NO_VARIABLES, Variables, allowed_iris, certain, is_volatile, mentioned, takes_values
from gnce.sparql.order_dependence import depends_on_order
from gnce.sparql.scopes import conjuncts, in_scope

_MOST_STEPS = 256


class Kind(Enum):
    JOIN, OPTIONAL, MINUS, BIND, FILTER = range(5)


@dataclass(eq=False, slots=True)
class Step:
    kind: Kind
    node: Part | Expression
    bit: int
    """A set of steps is the sum of theirs. The query's plain triple patterns have the lowest 64."""
    mentions: Variables
    binds: Variables
    certain: Variables
    groups: list[list["Step"]] = field(default_factory=list)
    """Those within it, unless they must stay as they were written."""
    is_pinned: bool = False
    """Whether nothing may pass it."""
    is_implied: bool = False
    """Whether it is the VALUES that a filter such as ?x = <iri> stands for."""

    @property
    def is_plain_triple(self) -> bool:
        return self.bit < 1 << MAX_PATTERNS


class Steps:
    def __init__(self, where: Group) -> None:
        self.all: list[Step] = []
        """Each after the steps that were written before it."""
        self.atoms: list[str] = []
        """Of the plain triple patterns."""
        self.top = self._group(where)

    def _group(self, group: Group) -> list[Step]:
        parts, filters = _flattened(group)
        steps = [self._implied(values) for values in _implied_values(parts, filters)]
        return steps + list(map(self._part, parts)) + list(map(self._filter, filters))

    def _add(self, kind: Kind, node: Part | Expression, binds: Variables, sure: Variables) -> Step:
        if len(self.all) == _MOST_STEPS:
            raise QueryError(f"The query has more patterns and operators than the planner's {_MOST_STEPS}. Split it.")
        self.all.append(Step(kind, node, 1 << (MAX_PATTERNS + len(self.all)), mentioned(node), binds, sure))
        return self.all[-1]

    def _implied(self, values: Values) -> Step:
        step = self._part(values)
        step.is_implied = True
        return step

    def _part(self, part: Part) -> Step:
        if isinstance(part, Triple) and isinstance(part.predicate, str):
            return self._triple([part.subject, part.predicate, part.object], part)
        if isinstance(part, Service):
            raise QueryError(f"The query uses SERVICE {part.name}, whose graph gnce lacks. Plan the parts apart.")
        step = self._add(_KINDS.get(type(part), Kind.JOIN), part, frozenset(in_scope(part)), certain(part))
        step.is_pinned = not isinstance(part, Triple | Values) and is_volatile(part)
        if not step.is_pinned:
            step.groups = list(map(self._group, _groups_of(part)))
        return step

    def _triple(self, atoms: list[str], triple: Triple) -> Step:
        if len(self.atoms) == 3 * MAX_PATTERNS:
            raise QueryError(f"The query has more triple patterns than the planner's {MAX_PATTERNS}. Split it.")
        variables = frozenset([atom for atom in atoms if atom[0] == "?"])
        self.all.append(Step(Kind.JOIN, triple, 1 << len(self.atoms) // 3, variables, variables, variables))
        self.atoms += atoms
        return self.all[-1]

    def _filter(self, condition: Expression) -> Step:
        if isinstance(condition, Call) and condition.name == "!" and isinstance(test := condition.arguments[0], Exists):
            condition = Exists(test.group, not test.is_negated)
        step = self._add(Kind.FILTER, condition, NO_VARIABLES, NO_VARIABLES)
        step.is_pinned = is_volatile(condition)
        # Engines differ on what an EXISTS means for the parts that cannot take values from outside.
        if isinstance(condition, Exists) and not step.is_pinned and takes_values(condition.group, NO_VARIABLES):
            step.groups = [self._group(condition.group)]
        return step


_KINDS = {Optional: Kind.OPTIONAL, Minus: Kind.MINUS, Bind: Kind.BIND}


def _groups_of(part: Part) -> Sequence[Group]:
    match part:
        case Optional() | Minus() | NamedGraph():
            return [part.group]
        case Union():
            return part.branches
        case Group():
            return [part]
        case Select() if not depends_on_order(part):
            return [part.where]
    return []


def _flattened(group: Group) -> tuple[list[Part], list[Expression]]:
    """Braces around nothing but triple patterns change nothing."""
    parts: list[Part] = []
    for part in group.parts:
        inner, filters = _flattened(part) if isinstance(part, Group) else ([part], [])
        parts += inner if not filters and all(isinstance(each, Triple) for each in inner) else [part]
    return parts, list(conjuncts(group.filters))


def _implied_values(parts: list[Part], filters: list[Expression]) -> Iterable[Values]:
    """Only for a variable of the group's first plain patterns, before which a join changes nothing."""
    leading = set[str]()
    for part in parts if filters else ():
        if not isinstance(part, Triple):
            break
        if isinstance(part.predicate, str):
            leading |= mentioned(part)
    for condition in filters:
        for variable in mentioned(condition) & leading:
            if iris := allowed_iris(condition, variable):
                yield Values((variable,), tuple((iri,) for iri in dict.fromkeys(iris)))


def surely_bound(steps: Iterable[Step]) -> Variables:
    return NO_VARIABLES.union(*(step.certain for step in steps))


def commute(first: Step, second: Step, bound: Variables) -> bool:
    """Whether the two may change places, where `bound` are surely bound before both."""
    if first.is_pinned or second.is_pinned:
        return False
    if first.kind is second.kind is Kind.JOIN:
        return True
    return (first.binds & second.mentions) | (second.binds & first.mentions) <= bound


def free_joins(pending: Sequence[Step], bound: Variables, may_pass: bool) -> list[Step]:
    """The joins that may run next, in any order. With `may_pass`, also those written after another kind of step."""
    free, passed = list[Step](), list[Step]()
    for step in pending:
        if step.kind is Kind.JOIN and not step.is_pinned and all(commute(other, step, bound) for other in passed):
            free.append(step)
            bound |= step.certain
        elif may_pass:
            passed.append(step)
        else:
            break
    return free


def with_early_filters(order: list[Step], outer: Variables) -> list[Step]:
    """Each filter as soon as it may run, after the BINDs that it reads.

    One that reads `outer` variables stays at the end, since only there does an OPTIONAL's filter see them.
    """
    read = NO_VARIABLES.union(*(step.mentions for step in order if step.kind is Kind.FILTER))
    placed: list[Step] = []
    for step in order:
        place = len(placed)
        is_early = step.kind is Kind.FILTER or (step.kind is Kind.BIND and bool(step.binds & read))
        while is_early and place > 1 and _may_pass(step, placed[place - 1], surely_bound(placed[: place - 1]), outer):
            place -= 1
        while place < len(placed) and placed[place].kind is Kind.FILTER:  # Filters keep their written order.
            place += 1
        placed.insert(place, step)
    return placed


def _may_pass(step: Step, before: Step, bound: Variables, outer: Variables) -> bool:
    return step.mentions & outer <= bound and commute(before, step, bound)
