"""A plan as the tree that `explain` shows: the operators as written, each with the smaller plan that gives its rows.

A group's children are its steps in order, and each step's output is that of the group so far. What a step takes in
besides, such as the right side of an OPTIONAL, is the step's child, and stands by itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gnce.logical_plan import nodes
from gnce.logical_plan.evaluator import Evaluator
from gnce.logical_plan.lowering import window_of
from gnce.logical_plan.nodes import Group, Node, Plan, Window
from gnce.sparql import algebra
from gnce.sparql.labels import columns_label, expression_label, triple_label, values_label


class Output(NamedTuple):
    """The rows of a group's first steps, after a window. Equal outputs have equal rows."""

    node: Node
    length: int | None = None
    """How many steps of the node, if it is a group. They are not copied, which would take quadratic room."""
    window: Window = Window()

    @property
    def root(self) -> Node:
        return self.node if self.length is None else Group(self.node.children[: self.length])


class Operator(NamedTuple):
    name: str
    details: list[str]
    children: Sequence["Operator"] = ()
    needs: int = 0
    """The variables that it reads from an enclosing group. With any, it has no output by itself."""
    output: Output = Output(Group(()))


def operators_of(plan: Plan, is_ask: bool) -> Operator:
    """The top operator of a plan as `lower` gives it."""
    assert plan.written is not None
    top = _Describer().select(plan.root, plan.written, 0)
    return Operator("ASK", [], [top], 0, Output(plan.root, None, plan.window)) if is_ask else top


def _output_of(node: Node, length: int | None = None) -> Output:
    return Output(node, None if length == len(node.children) else length)


class _Describer(Evaluator[int, Operator]):
    """Each method takes the variables that an EXISTS around the node gives it.

    A step's group gives it its output, and adds what it reads to its needs.
    """

    def _steps(self, group: Group, given: int, first: int = 0) -> list[Operator]:
        operators, tests, needs, certain = list[Operator](), list[Operator](), 0, 0
        for place, step in enumerate(group.steps):
            if place >= first and step.written is not None:
                shown = self.evaluate(step, given | step.outer)
                needs |= (shown.needs | step.reads) & (given | step.outer) & ~certain
                if isinstance(step, nodes.Exists):  # It is shown under the FILTER or BIND that reads it.
                    tests.append(shown)
                else:
                    children, tests = [*shown.children, *tests], []
                    operators.append(Operator(shown.name, shown.details, children, needs, _output_of(group, place + 1)))
            certain |= step.certain
        return operators

    def _whole(self, name: str, group: Group, given: int) -> Operator:
        steps = self._steps(group, given)
        return Operator(name, [], steps, steps[-1].needs if steps else 0, Output(group))

    def _operand(self, node: Node, given: int) -> Operator:
        """A group of one step is shown as that step."""
        assert isinstance(node, Group)
        whole = self._whole("GROUP", node, given)
        return whole.children[0] if len(whole.children) == 1 else whole

    def _with_operands(self, name: str, details: list[str], operands: Sequence[Node], given: int) -> Operator:
        children, needs = [self._operand(operand, given) for operand in operands], 0
        for child in children:
            needs |= child.needs
        return Operator(name, details, children, needs)

    def group(self, node: Group, given: int) -> Operator:
        if isinstance(node.written, algebra.NamedGraph):
            return self._with_operands("GRAPH", [node.written.name], [node], given)
        return self._with_operands("JOIN", [], [node], given)

    def service(self, node: nodes.Service, given: int) -> Operator:
        return self._with_operands("SERVICE", [node.name], node.children, given)

    def union(self, node: nodes.Union, given: int) -> Operator:
        return self._with_operands("UNION", [], node.branches, given)

    def left_join(self, node: nodes.LeftJoin, given: int) -> Operator:
        return self._with_operands("OPTIONAL", [], node.children, given)

    def minus(self, node: nodes.Minus, given: int) -> Operator:
        return self._with_operands("MINUS", [], node.children, given)

    def exists(self, node: nodes.Exists, given: int) -> Operator:
        return self._operand(node.input, node.visible)

    def bgp(self, node: nodes.Bgp, given: int) -> Operator:
        return Operator("BGP", list(map(triple_label, node.written)))

    def path(self, node: nodes.Path | nodes.Closure, given: int) -> Operator:
        return Operator("PATH", [triple_label(node.written)])

    closure = path

    def values(self, node: nodes.Values, given: int) -> Operator:
        return Operator("VALUES", [values_label(node.written)])

    def filter(self, node: nodes.Filter, given: int) -> Operator:
        return Operator("FILTER", [expression_label(node.written)])

    def extend(self, node: nodes.Extend, given: int) -> Operator:
        return Operator("BIND", [f"{expression_label(node.written.expression)} AS {node.written.variable}"])

    def hint(self, node: Node, given: int) -> Operator:
        raise AssertionError("Only a rewrite makes one, and a plan is shown as it was written.")

    # SELECT. Each modifier has the one before it as its first child.

    def project(self, node: nodes.Project, given: int) -> Operator:
        body = node.input.input if isinstance(node.input, nodes.Slice) else node.input
        top = self.select(body, node.written, given & node.variables)
        return Operator("SUBQUERY", [columns_label(node.written.columns)], [top], top.needs)

    def select(self, node: Node, select: algebra.Select, given: int) -> Operator:
        """Within EXISTS, OFFSET and LIMIT apply apart to each of the outer row's values."""
        top, window = self._modified(node, given), window_of(select)
        if select.duplicates == "REDUCED":
            top = Operator("REDUCED", [columns_label(select.columns)], [top], top.needs, top.output)
        for name, number, own in ("OFFSET", select.offset, Window(window.offset)), ("LIMIT", select.limit, window):
            if number is not None:
                top = Operator(name, [str(number)], [top], top.needs | given, Output(node, None, own))
        return top

    def _modified(self, node: Node, given: int) -> Operator:
        if not isinstance(node, Group):
            return self.evaluate(node, given)
        if not node.is_select:
            return self._whole("WHERE", node, given)
        top, steps = self._modified(node.steps[0], given), self._steps(node, given, first=1)
        if having := [step for step in steps if step.name == "FILTER"]:
            details, tests = [own.details[0] for own in having], [test for own in having for test in own.children]
            top = Operator("HAVING", details, [top, *tests], top.needs | having[-1].needs, having[-1].output)
        for values in (step for step in steps if step.name == "VALUES"):
            top = values._replace(children=[top], needs=top.needs)
        return top._replace(needs=top.needs | node.sensitive & given)

    def grouping(self, node: nodes.Grouping, given: int) -> Operator:
        select = node.written
        name, columns = ("GROUP BY", select.group_by) if select.group_by else ("AGGREGATE", select.columns)
        return self._over_input(name, columns_label(columns), node, given)

    def distinct(self, node: nodes.Distinct, given: int) -> Operator:
        return self._over_input("DISTINCT", columns_label(node.written.columns), node, given)

    def _over_input(self, name: str, label: str, node: nodes.Grouping | nodes.Distinct, given: int) -> Operator:
        source = self._modified(node.input, given)
        return Operator(name, [label], [source], source.needs, Output(node))

    def sort(self, node: nodes.Sort | nodes.Slice, given: int) -> Operator:
        """A sort changes no count, and `select` shows the slice."""
        return self._modified(node.input, given)

    slice = sort
