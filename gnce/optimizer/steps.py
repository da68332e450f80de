"""A query as groups of steps, and the orders of a group's steps that keep its solutions.

Joins commute. OPTIONAL, MINUS, BIND and FILTER apply to what comes before them, so two neighbouring steps of which one
is such may change places only if every variable that one binds and the other mentions is certainly bound before both.
A step knows its variables by name, since that is how an engine will read the query that is written from the steps.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from itertools import takewhile

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.logical_plan import nodes
from gnce.logical_plan.evaluator import Evaluator
from gnce.logical_plan.lowering import lower
from gnce.logical_plan.nodes import Node, members
from gnce.logical_plan.rewrites import SEPARATE_CONDITIONS, implied_values, inline_plain_groups, is_condition
from gnce.logical_plan.rules.base import rewrite
from gnce.optimizer.hazards import NO_VARIABLES, Variables, depends_on_order, may_be_volatile
from gnce.sparql.algebra import Expression, Group, NamedGraph, Part, Select, WholeQuery
from gnce.sparql.scopes import in_scope, mentioned

_MOST_STEPS = 256
"""Placing the steps takes time in the cube of their number."""
_RULES = (*SEPARATE_CONDITIONS, inline_plain_groups)
"""Those whose result can be written back as a query that every engine reads the same way."""


class Kind(Enum):
    JOIN, OPTIONAL, MINUS, BIND, FILTER = range(5)


@dataclass(eq=False, slots=True)
class Step:
    kind: Kind
    node: Part | Expression
    """As it is written."""
    operators: Sequence[Node]
    """Its node in the logical plan, after those that compute each EXISTS in its expression."""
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


class Steps(Evaluator[None, list[Step]]):
    """The steps of a WHERE clause. Each method adds those of one node of its plan."""

    def __init__(self, where: Group) -> None:
        plan = lower(WholeQuery(Select(where)), rows=False)
        self.names = plan.names
        self.all: list[Step] = []
        """Each after the steps that were written before it."""
        self.atoms: list[str] = []
        """Of the plain triple patterns."""
        self._tests: dict[int, list[Node]] = {}
        """For each variable that the plan adds to an expression: the nodes that compute it."""
        self.top = self._steps_of(rewrite(plan.root, _RULES))

    def _steps_of(self, group: Node) -> list[Step]:
        steps = [self._add(Kind.JOIN, values) for values in _leading_values(group)]
        return steps + [step for node in group.children for step in self.evaluate(node, None)]

    def _named(self, variables: int) -> Variables:
        return frozenset([self.names[variable] for variable in members(variables)])

    def _add(self, kind: Kind, node: Node, groups: Sequence[Node] = ()) -> Step:
        if len(self.all) == _MOST_STEPS:
            raise QueryError(f"The query has more patterns and operators than the planner's {_MOST_STEPS}. Split it.")
        written, bit = node.written, 1 << (MAX_PATTERNS + len(self.all))
        binds = NO_VARIABLES if kind is Kind.FILTER else frozenset(in_scope(written))
        step = Step(kind, written, self._with_tests(node), bit, mentioned(written), binds, self._certain(node) & binds)
        step.is_implied = isinstance(node, nodes.Values) and node.is_implied
        step.is_pinned = not isinstance(node, nodes.Values) and may_be_volatile(written)
        self.all.append(step)
        step.groups = [] if step.is_pinned else list(map(self._steps_of, groups))
        return step

    def _certain(self, node: Node) -> Variables:
        """An engine also binds the variable after GRAPH."""
        graph_name = mentioned(node.written.name) if isinstance(node.written, NamedGraph) else NO_VARIABLES
        return self._named(node.certain) | graph_name

    def _with_tests(self, node: Node) -> list[Node]:
        return [*(test for variable in members(node.reads) for test in self._tests.pop(variable, ())), node]

    def bgp(self, node: nodes.Bgp, _: None) -> list[Step]:
        for pattern, triple in zip(node.patterns, node.written, strict=True):
            if len(self.atoms) == 3 * MAX_PATTERNS:
                raise QueryError(f"The query has more triple patterns than the planner's {MAX_PATTERNS}. Split it.")
            atoms, bit = (triple.subject, triple.predicate, triple.object), 1 << len(self.atoms) // 3
            variables = frozenset([atom for atom in atoms if atom[0] == "?"])
            self.all.append(Step(Kind.JOIN, triple, [nodes.Bgp([pattern])], bit, variables, variables, variables))
            self.atoms += atoms
        return self.all[-len(node.patterns) :]

    def values(self, node: Node, _: None) -> list[Step]:
        return [self._add(Kind.JOIN, node)]

    path = closure = values

    def group(self, node: nodes.Group, _: None) -> list[Step]:
        return [self._add(Kind.JOIN, node, [node])]

    def union(self, node: nodes.Union, _: None) -> list[Step]:
        return [self._add(Kind.JOIN, node, node.branches)]

    def project(self, node: nodes.Project, _: None) -> list[Step]:
        where = node.input
        while where.written is not node.written.where:
            where = where.children[0]
        return [self._add(Kind.JOIN, node, [] if depends_on_order(node.written) else [where])]

    def service(self, node: nodes.Service, _: None) -> list[Step]:
        raise QueryError(f"The query uses SERVICE {node.name}, whose graph gnce lacks. Plan the parts apart.")

    def left_join(self, node: nodes.LeftJoin, _: None) -> list[Step]:
        return [self._add(Kind.OPTIONAL, node, node.children)]

    def minus(self, node: nodes.Minus, _: None) -> list[Step]:
        return [self._add(Kind.MINUS, node, node.children)]

    def filter(self, node: nodes.Filter, _: None) -> list[Step]:
        return [self._add(Kind.FILTER, node)]

    def extend(self, node: nodes.Extend, _: None) -> list[Step]:
        if node.written is not None:
            return [self._add(Kind.BIND, node)]
        self._tests[node.variable] = [node]
        return []

    def exists(self, node: nodes.Exists, _: None) -> list[Step]:
        if node.variable is not None:
            self._tests[node.variable] = self._with_tests(node)
            return []
        # Engines differ on what an EXISTS means for the parts that cannot take values from outside.
        return [self._add(Kind.FILTER, node, node.children if self.takes_values(node.input, NO_VARIABLES) else ())]

    def hint(self, node: Node, _: None) -> list[Step]:
        """It is no step of its own: a subquery's modifiers stay as they are written, and a hint is not written."""
        return []

    grouping = distinct = sort = slice = hint

    def takes_values(self, node: Node, outer: Variables) -> bool:
        """Whether an engine that evaluates the node under each row that may bind `outer` gets what a join gives.

        It does not where a filter, BIND or OPTIONAL within it would see a value that is out of its scope, nor where it
        would give a value to one of them. MINUS and subqueries are evaluated by themselves. An OPTIONAL itself is
        judged by its right side, whose filters are meant to see the outer row.
        """
        match node:
            case nodes.Bgp() | nodes.Closure() | nodes.Path():
                return True
            case nodes.Values():
                return outer.isdisjoint(node.written.variables)
            case nodes.Union():
                return all(self.takes_values(branch, outer) for branch in node.branches)
            case nodes.Group():
                return self._all_take_values(node.steps, outer)
            case nodes.LeftJoin():
                return self._all_take_values([step for step in node.input.children if not is_condition(step)], outer)
        return False

    def _all_take_values(self, steps: Iterable[Node], outer: Variables) -> bool:
        unbound = outer
        for step in steps:
            if not step.is_joined and mentioned(step.written) & unbound:
                return False
            if not (is_condition(step) or isinstance(step, nodes.Extend) or self.takes_values(step, outer)):
                return False
            unbound -= self._certain(step)
        return True


def _leading_values(group: Node) -> list[nodes.Values]:
    """What filters imply for a variable of the group's first plain patterns, before which a join changes nothing."""
    if not group.contains(nodes.Filter):
        return []
    leading = 0
    for step in takewhile(lambda own: isinstance(own, nodes.Bgp | nodes.Closure | nodes.Path), group.children):
        leading |= step.binds if isinstance(step, nodes.Bgp) else 0
    filters = (step for step in group.children if isinstance(step, nodes.Filter) and step.reads & leading)
    return [values for values in map(implied_values, filters) if values and values.rows]


def certainly_bound(steps: Iterable[Step]) -> Variables:
    return NO_VARIABLES.union(*(step.certain for step in steps))


def commute(first: Step, second: Step, bound: Variables) -> bool:
    """Whether the two may change places, where `bound` are certainly bound before both."""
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
        while (
            is_early and place > 1 and _may_pass(step, placed[place - 1], certainly_bound(placed[: place - 1]), outer)
        ):
            place -= 1
        while place < len(placed) and placed[place].kind is Kind.FILTER:  # Filters keep their written order.
            place += 1
        placed.insert(place, step)
    return placed


def _may_pass(step: Step, before: Step, bound: Variables, outer: Variables) -> bool:
    return step.mentions & outer <= bound and commute(before, step, bound)
