"""A group of operators: counted as blocks where it can be, and otherwise run a step at a time on tables. Also UNION."""

import functools
import math
from collections.abc import Iterator, Sequence
from operator import length_hint, or_

import numpy as np

from gnce.execute.evaluation import STEP_WORK, Evaluation
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.base import OPTIONAL, Listing, Operator
from gnce.execute.operators.blocks import Block
from gnce.execute.operators.choosing import GUESS_WORK, MOST_CONSIDERED, ByPlace, choose, narrowest_test
from gnce.execute.operators.closures import Closure
from gnce.execute.operators.hints import Hint
from gnce.execute.operators.inequalities import count_others, find_others, is_inequality
from gnce.execute.operators.probing import probe_block
from gnce.execute.operators.splitting import Split, Stage, split_into_blocks
from gnce.execute.operators.values import bind_each, join_rows, reconcile
from gnce.execute.samples import Step
from gnce.execute.tables import Table, columns_of
from gnce.logical_plan import nodes
from gnce.logical_plan.nodes import Group, Node, members
from gnce.numeric import CEILING, Array

_SPLIT_WORK, _PENDING_WORK = 1_000, 100
"""For each pending operator: what it takes to split a group into blocks, and to take any step."""
_WORTH_SUBTRACTING = 1024
"""The rows from which ?a != ?b is counted by subtraction. Fewer are listed sooner than they are counted twice."""
_COPIES = 3
"""Of a table, while an operator runs on it: merged, numbered and so on."""

_Step = tuple[Iterator[Table], int]
"""The tables that some operators give, and the set of the places of those still to run."""


class Join(Operator):
    """The operators are in their written order, with the filters last.

    One that is not a plain join, such as OPTIONAL, may run as soon as the columns that it `requires` are bound. It
    keeps its place only against the operators that bind a column to which it is `sensitive`.
    """

    kind = ""

    def __init__(self, node: Group, operators: Sequence[Operator]) -> None:
        super().__init__(node)
        self._group = node
        self.operators, self._all = operators, (1 << len(operators)) - 1
        self.hides = self._sensitive = node.sensitive
        """The columns that must not be passed in, but by the row outside an EXISTS. They are compared afterwards."""
        self._splits: dict[Stage, Split] = {}
        self._listings: dict[int, Listing] = {}
        self._waits_for: list[int] = []
        """For each operator, the set of those that must run before it. It is empty if none must wait."""
        self._only_binding: list[int] = []
        searched = enumerate(operators if node.types & nodes.Hint.types else ())
        self._hints = [(1 << place, own.binds) for place, own in searched if isinstance(own, Hint)]
        once = again = 0
        for place, operator in enumerate(operators):
            if operator.only_binds and len(self._only_binding) < MOST_CONSIDERED:
                self._only_binding.insert(0, place)
            once, again = once | operator.binds, again | once & operator.binds
        if any(operator.sensitive & (again | once & ~operator.binds) for operator in operators):
            self._order_by_sensitivity()

    @property
    def has_waits(self) -> bool:
        return bool(self._waits_for)

    def _order_by_sensitivity(self) -> None:
        self._waits_for = [0] * len(self.operators)
        for place, operator in enumerate(self.operators):
            for other, binder in enumerate(self.operators if operator.sensitive else ()):
                if other != place and binder.binds & operator.sensitive:
                    self._waits_for[max(place, other)] |= 1 << min(place, other)

    def _live(self, columns: int) -> int:
        """The set of the operators that matter, where only these columns are bound before or needed after."""
        live = self._all
        for place in self._only_binding:
            others = (own.uses for other, own in enumerate(self.operators) if other != place and live >> other & 1)
            if not self.operators[place].binds & functools.reduce(or_, others, columns):
                live ^= 1 << place
        return live

    def _split(self, evaluation: Evaluation, stage: Stage) -> Split:
        if (split := self._splits.get(stage)) is None:
            evaluation.spend(_SPLIT_WORK * stage.pending.bit_count())
            split = self._splits[stage] = split_into_blocks(self.operators, self._waits_for, stage, _together)
        return split

    # As a weight

    def total(self, evaluation: Evaluation, enough: float = math.inf) -> float:
        if evaluation.may_weigh and (split := self._split(evaluation, Stage(self._live(0), 0, 0, 0))).is_whole:
            product = 1.0
            for block in split.blocks:
                if (total := block.total(evaluation, enough)) is None:
                    break
                if not (product := min(product * total, CEILING)):
                    return product
            else:
                return product
        return super().total(evaluation, enough)

    def weights(self, evaluation: Evaluation, column: int, terms: Array) -> Array:
        split = self._split(evaluation, Stage(self._live(column), column, column, 0))
        if split.is_whole and not column & self.hides:
            product = None
            for block in split.blocks:
                own = block.weights(evaluation, terms) if block.context else block.total(evaluation)
                if own is None:
                    break
                own = own if block.context else np.full(len(terms), float(own))
                product = own if product is None else np.minimum(np.multiply(product, own, dtype=float), CEILING)
            else:
                return np.ones(len(terms)) if product is None else np.asarray(product)
        return super().weights(evaluation, column, terms)

    def listed(self, evaluation: Evaluation, column: int, others: Sequence[Operator]) -> Listing:
        blocks = self._split(evaluation, Stage(live := self._live(column), 0, 0, column)).blocks
        is_one_block = len(blocks) == 1 and blocks[0].places == live and blocks[0].outward == column
        return (is_one_block and blocks[0].listed(evaluation)) or super().listed(evaluation, column, others)

    # On a table

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        hidden = table.bound & self.hides & ~evaluation.given
        return self._run_hiding(evaluation, table, needed, hidden) if hidden else self._run(evaluation, table, needed)

    def _run_hiding(self, evaluation: Evaluation, table: Table, needed: int, hidden: int) -> Iterator[Table]:
        columns = columns_of(hidden)
        wide = table.widened(table.ids.take(columns, axis=1))
        wide.ids[:, columns] = UNBOUND
        copies, wide = (
            wide.bound & ~table.bound,
            wide._replace(bound=wide.bound & ~hidden, certain=wide.certain & ~hidden),
        )
        for result in self._run(evaluation, wide, needed | hidden | copies):
            for place, column in enumerate(columns.tolist(), table.width):
                result = result._replace(ids=result.ids.copy())
                result = result.where(reconcile(result.ids, column, result.ids[:, place]))
            yield result.narrowed(table.width).binding(hidden, table.certain & hidden)

    def _run(self, evaluation: Evaluation, start: Table, needed: int, places: int = -1) -> Iterator[Table]:
        """Depth first, so that an exact count holds at most one chunk for each operator. With each entry of the stack
        come the bytes that it and those below it hold.
        """
        stack, meter, held = [(iter([start]), places & self._live(needed | start.bound), 0)], evaluation.meter, 0
        try:
            while stack:
                tables, pending, _ = stack[-1]
                table = next(tables, None)
                if table is None or not length_hint(tables, 1):
                    stack.pop()
                for hint, targets in self._hints:
                    if table is not None and not targets & ~table.bound:
                        pending &= ~hint
                if table is not None and table.size and pending:
                    size = (stack[-1][2] if stack else 0) + _COPIES * table.ids.nbytes
                    meter.hold(size - held)
                    held = size
                    stack.append((*self._step(evaluation, table, pending, needed), size))
                elif table is not None and table.size:
                    yield table
        finally:
            meter.held -= held

    def _step(self, evaluation: Evaluation, table: Table, pending: int, needed: int) -> _Step:
        """Start the next operator, or all of its block."""
        places = members(pending)
        evaluation.spend(STEP_WORK + _PENDING_WORK * len(places) + table.ids.size / 2)
        used = shared = 0
        for place in places:
            uses = self.operators[place].uses
            used, shared = used | uses, shared | used & uses
        if table.size > 1 and table.bound & ~(needed | used):
            table = evaluation.merged(table, needed | used)
        table = evaluation.subsampled(table)
        considered = {place: self.operators[place] for place in places[:MOST_CONSIDERED]}
        chosen, rows = places[0], 0.0
        if len(places) > 1:
            _, _, chosen, rows = choose(evaluation, table, self._ready(table, considered, pending), needed | shared)
        operator = self.operators[chosen]
        if evaluation.may_weigh and not (operator.is_simple and len(places) == 1):
            stage = Stage(pending, table.bound & used, table.certain & used, needed & used)
            for block in self._split(evaluation, stage).blocks:
                is_more = block.places != 1 << chosen or not operator.is_simple
                if block.places >> chosen & 1 and is_more and (step := _by_block(evaluation, table, block, pending)):
                    return step
        is_fanning_out = rows > max(_WORTH_SUBTRACTING, 2 * table.size) and len(places) <= MOST_CONSIDERED
        if is_fanning_out and (step := self._by_subtraction(evaluation, table, considered, chosen, needed)):
            return step[0], pending & ~step[1]
        test = narrowest_test(evaluation, table, considered, rows, self._listings, self._sensitive)
        if test is not None:
            tables = bind_each(evaluation, table, considered[test].uses, self._listings[test])
            return _recorded(evaluation, "filter", table, tables), pending & ~(1 << test)
        tables = operator.run(evaluation, table, needed | shared | used & ~operator.uses)
        return _recorded(evaluation, operator.kind, table, tables), pending & ~(1 << chosen)

    def _by_subtraction(
        self, evaluation: Evaluation, table: Table, pending: ByPlace, chosen: int, needed: int
    ) -> _Step | None:
        """Returns the set of the operators that it ran."""
        if self.has_waits or not evaluation.may_weigh or not (others := find_others(pending, chosen, table, needed)):
            return None
        run_branch = functools.partial(self._run, places=others.branch)
        if (counts := evaluation.exactly(functools.partial(count_others, table, others, run_branch), 2)) is None:
            return None
        return _recorded(evaluation, "filter", table, iter([table.times(counts)])), others.branch | 1 << others.filter

    def _ready(self, table: Table, considered: ByPlace, pending: int) -> ByPlace:
        waits_for = self._waits_for
        return {
            place: operator
            for place, operator in considered.items()
            if not (waits_for and waits_for[place] & pending) and operator.is_ready(table)
        }

    def for_distinct(self, keys: int, is_exact: bool) -> "Join":
        """The same bindings of the keys, with other weights: without each OPTIONAL that only repeats them. If it
        `is_exact`, its closures need not count either. A sample's weights must agree with those of its lookups.
        """
        kept = list(self.operators)
        for optional in reversed([operator for operator in kept if operator.turn == OPTIONAL][:MOST_CONSIDERED]):
            others = [operator for operator in kept if operator is not optional]
            read = functools.reduce(or_, (operator.uses for operator in others), keys)
            kept = kept if optional.binds & ~optional.requires & read else others
        dropped = {optional.node for optional in self.operators if optional.turn == OPTIONAL and optional not in kept}
        group = Group([step for step in self._group.steps if step not in dropped]) if dropped else self._group
        has_duplicates = group.key is None or group.key & ~keys
        if is_exact and has_duplicates and group.contains(nodes.Closure) and not any(map(is_inequality, kept)):
            return Join(group, [own.without_counts() if type(own) is Closure else own for own in kept])
        return Join(group, kept) if dropped else self

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        joined = [operator for operator in self.operators[:MOST_CONSIDERED] if operator.turn is None]
        evaluation.spend(GUESS_WORK * len(joined))
        return min((operator.fan_out(evaluation, table, rival) for operator in joined), default=1.0)


def _together(operators: list[Operator]) -> Operator:
    """Some of a group's operators. They see what they would see in the group."""
    join = Join(Group([operator.node for operator in operators]), operators)
    join.hides, join.can_list = 0, not join.has_waits  # One that must run first may need the shared column.
    return join


def _by_block(evaluation: Evaluation, table: Table, block: Block, pending: int) -> _Step | None:
    if (tables := block.joined(evaluation, table)) is not None:
        return _recorded(evaluation, "pattern", table, tables), pending & ~block.places
    if (probed := probe_block(evaluation, block)) is None:
        return None
    tables = _recorded(evaluation, "pattern", table, join_rows(evaluation, table, probed.rows, -1))
    return tables, pending & ~(block.places if probed.has_weighed else block.pattern_places)


def _recorded(evaluation: Evaluation, kind: str, table: Table, tables: Iterator[Table]) -> Iterator[Table]:
    """A sample's step runs to its end at once, and is noted for the network."""
    if evaluation.budget is None:
        return tables
    outer, evaluation.step_reduction = evaluation.step_reduction, 1.0
    results = list(tables)
    if kind:
        evaluation.steps.append(Step(kind, table.size, sum(part.size for part in results), evaluation.step_reduction))
    evaluation.step_reduction = outer
    return iter(results)


class InOrder(Operator):
    """Operators that run as they are written, so that a volatile one sees just the solutions of those before it."""

    kind = ""

    def __init__(self, node: Group, operators: Sequence[Operator]) -> None:
        super().__init__(node)
        self._operators, self._used_later = operators, [0] * len(operators)
        for place in reversed(range(len(operators) - 1)):
            self._used_later[place] = self._used_later[place + 1] | operators[place + 1].uses

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        stack = [iter([table])]
        while stack:
            place, rows = len(stack) - 1, next(stack[-1], None)
            if rows is None:
                stack.pop()
            elif rows.size and place == len(self._operators):
                yield rows
            elif rows.size:
                operator = self._operators[place]
                tables = operator.run(evaluation, rows, needed | self._used_later[place])
                stack.append(_recorded(evaluation, operator.kind, rows, tables))

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return self._operators[0].fan_out(evaluation, table, rival)


class Union(Operator):
    kind = "union"

    def __init__(self, node: Node, branches: Sequence[Operator]) -> None:
        super().__init__(node)
        self._branches = branches

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        tables = (
            result
            for branch in self._branches
            for result in branch.run(evaluation, evaluation.subsampled(table), needed)
        )
        return evaluation.gathered(tables, needed)

    def total(self, evaluation: Evaluation, enough: float = math.inf) -> float:
        total: float = 0
        for branch in self._branches:
            total += branch.total(evaluation, enough) if total < enough else 0
        return total

    def weights(self, evaluation: Evaluation, column: int, terms: Array) -> Array:
        sums = np.zeros(len(terms))
        for branch in self._branches:
            evaluation.spend(len(terms))
            sums += branch.weights(evaluation, column, terms)
        return sums

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        tried = self._branches[:MOST_CONSIDERED]
        return sum(branch.fan_out(evaluation, table, rival) for branch in tried) * len(self._branches) / len(tried)
