"""A plan's rows from a summary, as the `Sample` that the network for whole queries reads."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from gnce.execute.samples import Sample, Step
from gnce.logical_plan import nodes
from gnce.logical_plan.bounds import UpperBound, has_one_row
from gnce.logical_plan.evaluator import Evaluator, refusing_deep_plans
from gnce.logical_plan.lowering import lower_path
from gnce.logical_plan.nodes import Group, Node, Plan, Scalar, Window, atom_text, members
from gnce.logical_plan.rewrites import SEPARATE_CONDITIONS, is_condition
from gnce.logical_plan.rules.base import rewrite
from gnce.logical_plan.rules.distinct import drop_redundant_distinct
from gnce.sparql.algebra import Call, Chain, Expression
from gnce.sparql.expressions.closures import check_calls, outline
from gnce.sparql.expressions.context import Context
from gnce.summary.graph import ColouredGraph
from gnce.summary.whole.cases import LARGEST, Case, Sizer
from gnce.summary.whole.selectivity import SampledSolutions

_MOST_CASES, _MOST_ROWS, _MOST_STEPS = 24, 8, 3
"""The cases kept after each operator, the rows tried of VALUES, and the steps followed of a closure. More of each is
closer, and each case costs an estimate from the summary."""
_MOST_CASES_IN_ALL = 2000
"""Past so many over the whole query, only the largest of each operator is followed. It bounds an estimate's time."""
_LEAST_SHARE = 0.002
"""What a negation leaves at least, since the summary proves no match for any one solution. Less is closer where nearly
all have a match, and much further off where that only seems so."""
_LEAST_UNEQUAL_SHARE = 0.05
"""The same for ?a != ?b."""
_STANDARD_ERROR = 1.0
"""A summary has no measure of its own error, so the network's spread is all of it."""

Cases = list[Case]


@refusing_deep_plans
def estimate_whole(graph: ColouredGraph, plan: Plan, open_world: bool) -> Sample:
    _refuse_unsupported(plan.root)
    sizer = Sizer(graph, open_world)
    spreader = _Spreader(sizer, plan.names)
    cases = spreader.evaluate(rewrite(plan.root, SEPARATE_CONDITIONS), [Case()])
    estimate, least, most = sizer.total(cases), float(has_one_row(plan.root)), UpperBound(sizer).of(plan.root)
    return Sample(
        is_exact=least == most,
        estimate=max(min(estimate, most), least),
        standard_error=_STANDARD_ERROR,
        hits=len(cases) if estimate else 0,
        rounds=1,
        is_cut_short=False,
        lower_bound=least,
        upper_bound=most,
        offset=float(plan.window.offset),
        limit=float(plan.window.limit),
        steps=tuple(spreader.steps),
    )


def _refuse_unsupported(root: Node) -> None:
    """A summary evaluates only some expressions, but must refuse the same queries as an index does."""
    context = Context()
    for node in root.walk(nodes.Filter.types | nodes.Extend.types):
        if isinstance(node, nodes.Filter | nodes.Extend):
            check_calls(node.scalar.expression, context)


class _Spreader(Evaluator[Cases, Cases]):
    """Each method gives the cases of the node's join with the cases before it."""

    def __init__(self, sizer: Sizer, names: Sequence[str]) -> None:
        self._sizer, self.steps = sizer, list[Step]()
        self._new_variables, self._case_count, self._is_recording = itertools.count(len(names)), 0, True
        self._inner_nodes: set[str] = set()
        """The variables between the steps of a path."""

    def _record(self, operator: str, before: float, after: float) -> None:
        if self._is_recording:
            self.steps.append(Step(operator, round(min(before, 1e18)), round(min(after, 1e18)), 1.0))

    @contextmanager
    def _as_one_step(self) -> Iterator[None]:
        was_recording, self._is_recording = self._is_recording, False
        yield
        self._is_recording = was_recording

    def _step(self, operator: str, before: Cases, after: Iterable[Case]) -> Cases:
        kept = self._largest(list(after))
        if self._is_recording:
            self._record(operator, self._sizer.total(before), self._sizer.total(kept))
        return kept

    def _largest(self, cases: Cases) -> Cases:
        """They stand for the rest."""
        self._case_count += len(cases)
        most = _MOST_CASES if self._case_count < _MOST_CASES_IN_ALL else 1
        if len(cases) <= most:
            return cases
        kept = sorted(cases, key=lambda case: -self._sizer.total([case]))[:most]
        share = self._sizer.total(kept) / (self._sizer.total(cases) or 1.0)
        return [case.times(1 / (share or 1.0)) for case in kept]

    def group(self, node: Group, cases: Cases) -> Cases:
        """The triple patterns first, then the other joins, then OPTIONAL and MINUS, and then the conditions."""
        bgps = [step for step in node.steps if isinstance(step, nodes.Bgp)]
        filters = [step for step in node.steps if isinstance(step, nodes.Filter) and not self._compares_nodes(step)]
        together = {*bgps, *filters}
        others = [step for step in node.steps if step not in together]
        if bgps:
            cases = self._with_patterns(bgps, cases)
        for step in sorted(others, key=lambda own: (is_condition(own), isinstance(own, nodes.LeftJoin | nodes.Minus))):
            cases = self.evaluate(step, cases)
        return self._filtered(filters, cases) if filters else cases

    def bgp(self, node: nodes.Bgp, cases: Cases) -> Cases:
        return self._with_patterns([node], cases)

    def _with_patterns(self, bgps: Sequence[nodes.Bgp], cases: Cases) -> Cases:
        patterns = tuple([pattern for node in bgps for pattern in node.query.patterns])
        return self._step("pattern", cases, (case._replace(patterns=case.patterns + patterns) for case in cases))

    def union(self, node: nodes.Union, cases: Cases) -> Cases:
        return self._step("union", cases, [own for branch in node.branches for own in self.evaluate(branch, cases)])

    def values(self, node: nodes.Values, cases: Cases) -> Cases:
        rows, found = node.rows[:: len(node.rows) // _MOST_ROWS + 1], []
        for row in rows:
            own = [case.times(len(node.rows) / len(rows)) for case in cases]
            for variable, term in zip(node.variables, row, strict=True):
                own = [equal for case in own for equal in case.equating(atom_text(variable), term)] if term else own
            found += own
        return self._step("values", cases, found)

    def extend(self, node: nodes.Extend, cases: Cases) -> Cases:
        meaning = atom_text(node.variable), _by_number(node.scalar)
        return [case._replace(computed=(*case.computed, meaning)) for case in cases]

    def hint(self, node: Node, cases: Cases) -> Cases:
        return cases

    # Paths

    def path(self, node: nodes.Path, cases: Cases) -> Cases:
        return self._step("path", cases, self._along(node.input, node.binds, cases))

    def _along(self, steps: Node, ends: int, cases: Cases) -> Cases:
        self._inner_nodes.update(map(atom_text, members(steps.binds & ~ends)))
        with self._as_one_step():
            return self.evaluate(steps, cases)

    def closure(self, node: nodes.Closure, cases: Cases) -> Cases:
        """It is followed for a few steps, and the walks of each length count for their distinct pairs of ends."""
        start, end, sizer, found = atom_text(node.subject), atom_text(node.object), self._sizer, list[Case]()
        most = 1 if node.path.modifier == "?" or self._case_count > _MOST_CASES_IN_ALL else _MOST_STEPS
        for length in range(1, most + 1):
            steps = lower_path(
                node.subject, Chain((node.path.path,) * length), node.object, self._new_variables.__next__
            )
            for case in self._along(Group(list(steps)), node.binds, cases):
                counted = case.variables() - (self._inner_nodes - {case.atom(start), case.atom(end)})
                found.append(case.times(min(sizer.size(case, counted) / (sizer.size(case) or 1.0), 1.0)))
        if node.path.modifier != "+":
            found += (own._replace(nodes=(*own.nodes, start)) for case in cases for own in case.equating(start, end))
        return self._step("path", cases, found)

    # What asks whether a row has a match

    def _matches(self, right: Node, case: Case) -> tuple[Cases, float]:
        """The case joined with the right side, at a weight of 1, and the share of its solutions that have a match."""
        size, own, missed = self._sizer.size(case), case.variables(), 1.0
        with self._as_one_step():
            joined = self.evaluate(right, [case._replace(weight=1.0)])
        for way in joined if size else ():
            missed *= 1 - min(self._sizer.distinct(way, {way.atom(name) for name in own}) / size, 1.0)
        return joined, 1 - missed

    def _unmatched(self, case: Case, share: float) -> Case:
        return case.times(max(1 - share, _LEAST_SHARE))

    def left_join(self, node: nodes.LeftJoin, cases: Cases) -> Cases:
        found = []
        for case in cases:
            joined, share = self._matches(node.input, case)
            found += [way.times(case.weight) for way in joined if share] + [self._unmatched(case, share)]
        return self._step("optional", cases, found)

    def minus(self, node: nodes.Minus, cases: Cases) -> Cases:
        shared, found = tuple((atom_text(right), atom_text(left)) for left, right in node.pairs), []
        for case in cases:
            if {left for _, left in shared} & {*case.variables(), *dict(case.computed)}:
                share = self._matches(node.input, case._replace(computed=case.computed + shared))[1]
                case = self._unmatched(case, share)
            found.append(case)
        return self._step("negation", cases, found)

    def exists(self, node: nodes.Exists, cases: Cases) -> Cases:
        if node.variable is not None:
            self._sizer.opaque.add(atom_text(node.variable))
            return cases
        shares = [(case, self._matches(node.input, case)[1]) for case in cases]
        found = [self._unmatched(case, share) if node.is_negated else case.times(share) for case, share in shares]
        return self._step("negation", cases, found)

    # Filters

    def _compares_nodes(self, node: nodes.Filter) -> bool:
        test = node.scalar.expression
        if not isinstance(test, Call) or test.name not in ("=", "!=", "SAMETERM"):
            return False
        return all(isinstance(side, str) and side[0] in "?<" and " " not in side for side in test.arguments)

    def filter(self, node: nodes.Filter, cases: Cases) -> Cases:
        """Two nodes are the same where the case holds with one variable for both."""
        test = _by_number(node.scalar)
        if not (isinstance(test, Call) and self._compares_nodes(node)):
            return self._filtered([node], cases)
        found = []
        for case in cases:
            equal = list(case.equating(*map(str, test.arguments)))
            if test.name == "!=":
                share = 1 - self._sizer.total(equal) / (self._sizer.total([case]) or 1.0)
                equal = [case.times(max(share, _LEAST_UNEQUAL_SHARE))]
            found += equal
        return self._step("filter", cases, found)

    def _filtered(self, filters: Sequence[nodes.Filter], cases: Cases) -> Cases:
        """Together, since filters on one variable are not independent."""
        tests = [_by_number(step.scalar) for step in filters]
        return self._step(
            "filter", cases, [case.times(SampledSolutions(self._sizer, case, tests).share()) for case in cases]
        )

    # Modifiers. Their input keeps its patterns, and is weighed by the share of its solutions that they return.

    def grouping(self, node: nodes.Grouping, cases: Cases) -> Cases:
        self._sizer.opaque.update(atom_text(aggregation.variable) for aggregation in node.aggregations)
        return self._one_for_each(node.keys, node.input, cases)

    def distinct(self, node: nodes.Distinct, cases: Cases) -> Cases:
        if _merges_rows(node.input) and drop_redundant_distinct.apply(node) is not node:
            return self.evaluate(node.input, cases)  # The cases' weights no longer tell that its rows are distinct.
        return self._one_for_each(members(node.variables), node.input, cases)

    def _one_for_each(self, keys: Sequence[int], source: Node, cases: Cases) -> Cases:
        """Cases may share their keys' values or not, so the groups are between the largest case's and the sum."""
        alone = self.evaluate(source, [Case()])
        values = [_distinct_values(self._sizer, case, list(map(atom_text, keys))) for case in alone] if keys else [1.0]
        groups = min(max(values, default=0.0) ** 0.25 * sum(values) ** 0.75, LARGEST)
        joined = self._reduced("group", alone, groups, cases)
        return joined if keys else cases

    def _reduced(self, operator: str, alone: Cases, rows: float, cases: Cases) -> Cases:
        """The cases joined with those of an input, once an operator has made so many rows of its solutions."""
        solutions = self._sizer.total(alone)
        self._record(operator, solutions, rows)
        return [
            case.times(own.weight * rows / (solutions or 1.0))._replace(
                patterns=case.patterns + own.patterns,
                computed=case.computed + own.computed,
                nodes=case.nodes + own.nodes,
            )
            for own in alone
            for case in cases
        ]

    def sort(self, node: nodes.Sort, cases: Cases) -> Cases:
        return self.evaluate(node.input, cases)

    def project(self, node: nodes.Project, cases: Cases) -> Cases:
        return self._subquery(node.input, Window(), cases)

    def slice(self, node: nodes.Slice, cases: Cases) -> Cases:
        """Within EXISTS, a LIMIT holds for each outer row, and leaves it a match if it has any."""
        is_moot = node.window.limit and node.uses & node.given
        return self._subquery(node.input, node.window._replace(limit=math.inf) if is_moot else node.window, cases)

    def _subquery(self, source: Node, window: Window, cases: Cases) -> Cases:
        if window == Window() and not _merges_rows(source):
            return self.evaluate(source, cases)
        alone = self.evaluate(source, [Case()])
        return self._reduced("slice", alone, window.kept_of(self._sizer.total(alone)), cases)


def _merges_rows(node: Node) -> bool:
    """Whether a SELECT's modifiers include grouping or DISTINCT."""
    while isinstance(node, Group | nodes.Sort) and node.children:
        node = node.children[0]
    return isinstance(node, nodes.Grouping | nodes.Distinct)


def _by_number(scalar: Scalar) -> Expression:
    """The expression with each variable named by its number. One that is out of scope gets a name that no case has."""

    def renamed(node: Expression) -> Expression:
        if isinstance(node, Call):
            return Call(node.name, tuple(map(renamed, node.arguments)))
        if isinstance(node, str) and node[0] == "?":
            return atom_text(scalar.variables[node]) if node in scalar.variables else f"?unbound {node}"
        return node

    return renamed(scalar.expression)


def _distinct_values(sizer: Sizer, case: Case, keys: Sequence[Expression]) -> float:
    """No more than the product of each key's own."""
    sampled, variables, patterns = SampledSolutions(sizer, case, keys), case.variables(), case.plain_patterns()
    counted, product = set[str](), 1.0
    for key in sampled.expressions:
        names = variables & set(outline(key).variables)
        of_predicates = [pattern for pattern in patterns if pattern[1] in names]
        counted |= names | {atom for pattern in of_predicates for atom in pattern[::2]}
        if of_predicates:  # About as many as one subject has triples.
            subjects = sizer.size(case, {of_predicates[0][0]})
            product *= min(sizer.size(case, of_predicates[0]) / (subjects or 1.0), len(sizer.graph.sketches) - 2)
        elif isinstance(key, str):
            product *= max(sizer.size(case, names), 1.0)
        else:
            product *= min(max(sizer.size(case, names), 1.0), SampledSolutions(sizer, case, [key]).distinct_values(key))
    return min(sizer.distinct(case, counted), product)
