"""From a logical plan to the operators that run it over an index. A variable's number is its column."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gnce.errors import QueryError
from gnce.execute.evaluation import Effort, Evaluation, Setting
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.graph import Graph
from gnce.execute.operators.base import Operator
from gnce.execute.operators.closures import Closure
from gnce.execute.operators.equalities import Equality
from gnce.execute.operators.existence import AntiJoin, LeftJoin, SemiJoin
from gnce.execute.operators.expressions import Extend, Filter
from gnce.execute.operators.groups import Grouping
from gnce.execute.operators.hints import Hint
from gnce.execute.operators.joins import InOrder, Join, Union
from gnce.execute.operators.patterns import Neighbours, Pattern
from gnce.execute.operators.ranges import Range
from gnce.execute.operators.subqueries import Once, Slice
from gnce.execute.operators.values import InlineData
from gnce.execute.tables import REPLICATE, Table
from gnce.logical_plan import nodes
from gnce.logical_plan.bounds import UpperBound
from gnce.logical_plan.evaluator import Evaluator
from gnce.logical_plan.lowering import checked_variable
from gnce.logical_plan.nodes import Group, Node, Plan, Scalar
from gnce.logical_plan.rewrites import FOR_EXECUTION
from gnce.logical_plan.rules.base import Rule, rewrite
from gnce.metering import Meter
from gnce.sparql.algebra import Call

MAX_OPERATORS = 10_000
"""Choosing the next operator looks at all that are left, so a group's time grows with the square of their number."""

Operators = list[Operator]
_Step = tuple[Node, Operators]


class _Leaves(NamedTuple):
    """The operators of a plan's patterns and closures, which know their bounds."""

    patterns: dict[Node, list[Pattern]]
    closures: dict[Node, Closure]

    def factors(self, node: nodes.Bgp) -> list[Pattern]:
        return self.patterns[node]

    def closure_bound(self, node: nodes.Closure, given: int) -> float:
        return self.closures[node].upper_bound(given)


class Translation(Evaluator[int, Operators]):
    """A plan that is ready to run. Each method takes the variables that an EXISTS around the node gives it."""

    def __init__(self, graph: Graph, plan: Plan, rules: Sequence[Rule] = FOR_EXECUTION, meter: Meter | None = None):
        self.graph, self.terms, self.window = graph, Terms(graph.dictionary, graph.equal_literals, meter), plan.window
        self.is_volatile, self._neighbours = False, Neighbours()
        self.width = len(plan.names)
        """Of each table."""
        self._correlated = 0
        """The variables for which it matters, within an EXISTS, whether the outer row binds them."""
        self._leaves, self._operator_count = _Leaves({}, {}), 0
        self._root = rewrite(plan.root, rules)
        self._operator = self._join(self._root, 0)

    def __enter__(self) -> "Translation":
        """It runs only within a `with`, for which it borrows the graph's memory for pruning."""
        self.setting = Setting(self.graph, self.terms, self.graph.borrow_workspace(), self.width, self.is_volatile)
        self._quiet = np.errstate(over="ignore", invalid="ignore")
        self._quiet.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._quiet.__exit__(*error)
        self.graph.spare_workspaces.append(self.setting.workspace)

    def total(self, evaluation: Evaluation) -> float:
        """The solutions before OFFSET and LIMIT, as far as those look. The evaluation must be exact."""
        evaluation.origin = evaluation.start() if self.is_volatile else None
        return self._operator.total(evaluation, self.window.end)

    def sample(self, effort: Effort) -> tuple[Evaluation, list[Table]]:
        """One round, and the rows that it ends with. Only their replicates are right."""
        evaluation = Evaluation(self.setting, effort)
        evaluation.origin = evaluation.start()
        return evaluation, list(self._operator.run(evaluation, evaluation.origin, 1 << REPLICATE))

    @cached_property
    def _bounds(self) -> UpperBound:
        return UpperBound(self._leaves)

    @cached_property
    def upper_bound(self) -> float:
        return self._bounds.of(self._root)

    # Groups

    def group(self, node: Group, given: int) -> Operators:
        join = self._join(node, given)
        # A volatile group is not inlined in the plan. By now its volatile steps are fenced in, and it can be.
        return list(join.operators) if node.has_volatile_step and not join.hides else [join]

    def _join(self, node: Node, given: int) -> Join:
        group = node if isinstance(node, Group) else Group([node])
        steps = self._steps(group, given)
        operators = _operators_of(steps)
        for operator in operators if group.types & nodes.Hint.types else ():
            if isinstance(operator, Hint):
                operator.beside = operators
        if not group.has_volatile_step:
            return Join(group, operators)
        self.is_volatile = True
        for sees_outer in (False, True):
            steps = self._up_to_last_volatile(steps, sees_outer, given)
        return _join_of(steps)

    def _steps(self, group: Group, given: int) -> list[_Step]:
        steps, certain = [], 0
        for node in group.steps:
            operators = self.evaluate(node, given)
            if node.reads and not node.is_volatile:
                operators[0].requires, operators[0].sensitive = node.reads & certain, node.reads & ~certain
                self._correlated |= node.reads & ~certain & given
            steps.append((node, operators))
            certain |= node.certain
        self._count(len(steps))
        return steps

    def _count(self, operators: int) -> None:
        self._operator_count += operators
        if self._operator_count > MAX_OPERATORS:
            raise QueryError(
                f"The query has more patterns and operators than the limit of {MAX_OPERATORS:,}. Split it."
            )

    def _up_to_last_volatile(self, steps: list[_Step], sees_outer: bool, given: int) -> list[_Step]:
        """A volatile step must see just the solutions of the steps before it, each once. So those become one step.

        An OPTIONAL's filter, which `sees_outer` variables, runs on the joined rows. There it is the OPTIONAL as a
        whole that is evaluated once.
        """
        in_order, end = list[Operator](), 0
        for place, (node, operators) in enumerate(steps):
            if node.is_volatile and bool(node.outer) == sees_outer:
                between = _join_of(steps[end:place])
                between.hides = 0 if end else between.hides  # What is passed to a later one was written before it.
                in_order += between, *operators
                end = place + 1
        if not end:
            return steps
        group = Group([node for node, _ in steps[:end]])
        whole: Operator = InOrder(group, in_order)
        if not sees_outer:
            whole = Once(group, Join(Group([group]), [whole]), self._taken_from_outer_row(group, given))
        return [(group, [whole]), *steps[end:]]

    def _taken_from_outer_row(self, body: Node, given: int) -> int:
        self._correlated |= body.uses & given
        return body.uses & given

    # What has solutions by itself

    def _encoded(self, atom: nodes.Atom) -> int:
        """As kernels take it: a term's id, or -1 - a variable's column."""
        return -1 - atom if isinstance(atom, int) else self.terms.id_of(atom)

    def bgp(self, node: nodes.Bgp, given: int) -> Operators:
        self._count(len(node.patterns) - 1)
        operators: Operators = []
        graph, encoded, patterns = self.graph, self._encoded, []
        for pattern in node.patterns:
            subject, predicate, target = pattern
            checks: Operators = []
            if subject == target or predicate in (subject, target):
                (subject, predicate, target), checks = self._without_repeats(pattern)
            known = graph.predicate(predicate) if type(predicate) is str else None
            atoms = encoded(subject), known.id if known else encoded(predicate), encoded(target)
            patterns.append(Pattern(graph, atoms, known, self._neighbours))
            operators += patterns[-1], *checks
        self._leaves.patterns[node] = patterns
        self._neighbours.patterns += patterns
        return operators

    def _without_repeats(self, pattern: nodes.Pattern) -> tuple[Any, Operators]:
        """A variable's second place in a pattern gets a new column, which must then have the same term."""
        atoms = list(pattern)
        checks: Operators = []
        for position, atom in enumerate(atoms):
            if isinstance(atom, int) and atom in atoms[:position]:
                atoms[position] = copy = checked_variable(self.width)
                self.width += 1
                same_term = nodes.Filter(Scalar.of(Call("SAMETERM", ("?a", "?b")), {"?a": atom, "?b": copy}))
                sides = Scalar.of_variable(atom), Scalar.of_variable(copy)
                checks += (
                    Equality(nodes.Equality(sides, same_term.reads, True), self.terms),
                    Filter(same_term, self.terms),
                )
                checks[-1].requires = same_term.reads
        return atoms, checks

    def closure(self, node: nodes.Closure, given: int) -> Operators:
        ends = self._encoded(node.subject), self._encoded(node.object)
        closure = self._leaves.closures[node] = Closure(node, self.graph, self.terms, ends, given)
        return [closure]

    def values(self, node: nodes.Values, given: int) -> Operators:
        texts = list({text: None for row in node.rows for text in row if text is not None})
        known: dict[str | None, int] = dict(zip(texts, self.terms.ids_of(texts), strict=True))
        ids = np.array([known.get(text, UNBOUND) for row in node.rows for text in row], np.int32)
        return [InlineData(node, ids.reshape(len(node.rows), len(node.variables)))]

    def union(self, node: nodes.Union, given: int) -> Operators:
        return [Union(node, [self._join(branch, given) for branch in node.branches])]

    def project(self, node: nodes.Project | nodes.Path | nodes.Sort, given: int) -> Operators:
        """A column that nothing needs is dropped anyway, and it is the `Slice` that sorts."""
        return self.evaluate(node.input, given)

    path = sort = project

    def grouping(self, node: nodes.Grouping | nodes.Distinct, given: int) -> Operators:
        return [Grouping(node, self._join(node.input, given), self._taken_from_outer_row(node.input, given))]

    distinct = grouping

    def slice(self, node: nodes.Slice, given: int) -> Operators:
        """The order may be by what DISTINCT drops, so then the slice removes the duplicates itself."""
        is_distinct = isinstance(node.input, nodes.Distinct) and bool(node.input.order)
        source = node.input.children[0] if is_distinct else node.input
        body = self._join(source.input if isinstance(source, nodes.Sort) else source, given)
        correlated = self._taken_from_outer_row(source, given)
        return [Slice(node, body, correlated, is_distinct, partial(self._bounds.of, source))]

    # What applies to the steps before it

    def left_join(self, node: nodes.LeftJoin, given: int) -> Operators:
        right, steps = node.input, node.input.children
        place = next((place for place, step in enumerate(steps) if step.outer), None)
        if place is not None and isinstance(right, Group) and right.sensitive & steps[place].outer:
            right = Group([Group(steps[:place]), *steps[place:]])  # The filters must see what is hidden from the rest.
        return [LeftJoin(node, self._join(right, given))]

    def minus(self, node: nodes.Minus, given: int) -> Operators:
        return [AntiJoin(node, self._join(node.input, given))]

    def exists(self, node: nodes.Exists, given: int) -> Operators:
        return [SemiJoin(node, self._join(node.input, node.visible), node.reads & self._correlated)]

    def filter(self, node: nodes.Filter, given: int) -> Operators:
        return [Filter(node, self.terms)]

    def extend(self, node: nodes.Extend, given: int) -> Operators:
        return [Extend(node, self.terms)]

    def hint(self, node: nodes.Equality | nodes.Range, given: int) -> Operators:
        if isinstance(node, nodes.Range):
            return [Range(node, self.terms)]
        self._neighbours.aliases.append(node.uses)
        return [Equality(node, self.terms)]


def _operators_of(steps: Sequence[_Step]) -> Operators:
    return [operator for _, operators in steps for operator in operators]


def _join_of(steps: Sequence[_Step]) -> Join:
    return Join(Group([node for node, _ in steps]), _operators_of(steps))
