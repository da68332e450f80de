"""JSUB (Zhao, Christensen, Li, Hu and Yi): draw first triples, and count each one's extensions along a tree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.bgp.structure import variable_count
from gnce.evaluation.baselines.base import UNSUPPORTED, Baseline, for_patterns
from gnce.evaluation.baselines.walking import (
    has_variable_predicate,
    join_orders,
    relation_size,
    relation_sizes,
    take_row,
    wander,
)
from gnce.index.hashing import below, hash_patterns, mix
from gnce.index.orders import FREE, OBJECT, PREDICATE, SUBJECT, Index, find, term_at
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import Array

# A frame: a variable, its value, the branch being counted, and that branch's next row and end.
_VARIABLE, _VALUE, _BRANCH, _ROW, _END = range(5)
_PRODUCT, _SUM = range(2)  # A frame's totals: over its finished branches, and within the current one.


class _Tree(NamedTuple):
    kept: Array
    """int64 (kept patterns,): the order, without the patterns that close a cycle."""
    branches: Array
    """int64 (variables, patterns): the patterns that hang from each variable."""
    branch_counts: Array
    """int64 (variables,): how many those are."""


class _Workspace(NamedTuple):
    keys: Array
    """int64 (slots,): variable << 32 | value. With `weights`, a cache that keeps the latest entry in each slot."""
    weights: Array
    """float64 (slots,)."""
    frames: Array
    """int64 (variables + 1, 5): the stack of the depth-first search."""
    totals: Array
    """float64 (variables + 1, 2)."""
    work_left: Array
    """int64 (1,)."""


@kernel
def _spanning_tree(patterns: Array, order: Array) -> _Tree:
    """Return the tree of the patterns in `order`, in which each hangs from a variable that an earlier one binds.

    A pattern with both ends bound would close a cycle, and is left out.
    """
    variables, size = variable_count(patterns), 0
    is_bound, kept = np.zeros(variables, np.bool_), np.empty(len(order), np.int64)
    branches, counts = np.empty((variables, len(order)), np.int64), np.zeros(variables, np.int64)
    for pattern in order:
        subject, target = patterns[pattern, SUBJECT], patterns[pattern, OBJECT]
        has_subject, has_object = subject < 0 and is_bound[-1 - subject], target < 0 and is_bound[-1 - target]
        if has_subject and has_object:
            continue
        if size:
            parent = -1 - (subject if has_subject else target)
            branches[parent, counts[parent]] = pattern
            counts[parent] += 1
        kept[size], size = pattern, size + 1
        for atom in (subject, target):
            if atom < 0:
                is_bound[-1 - atom] = True
    return _Tree(kept[:size], branches, counts)


@inline
def _enter(workspace: _Workspace, depth: int, variable: int, value: int) -> None:
    """Start the stack's frame at `depth`, for a variable with a value, before its first branch."""
    frame = workspace.frames[depth]
    frame[_VARIABLE], frame[_VALUE], frame[_BRANCH], frame[_ROW], frame[_END] = variable, value, -1, 0, 0
    workspace.totals[depth, _PRODUCT] = workspace.totals[depth, _SUM] = 1.0


@loop
def _weigh(index: Index, patterns: Array, tree: _Tree, workspace: _Workspace, root: int, value: int) -> float:
    """Return the number of extensions below the variable `root` with a value, or 0 if the workspace's work runs out.

        weight(variable, value) = product over its branches of the sum over their rows of weight(child, its value)

    It is a depth-first search with memoization. Each lookup and each row takes one from `work_left`.
    """
    depth = 0
    _enter(workspace, 0, root, value)
    while workspace.work_left[0] >= 0:
        frame, totals = workspace.frames[depth], workspace.totals[depth]
        variable, key = frame[_VARIABLE], frame[_VARIABLE] << 32 | frame[_VALUE]
        slot = mix(0, key) & (len(workspace.keys) - 1)
        if frame[_ROW] < frame[_END]:
            atoms = patterns[tree.branches[variable, frame[_BRANCH]]]
            far = OBJECT if atoms[SUBJECT] == -1 - variable else SUBJECT
            _enter(workspace, depth + 1, -1 - atoms[far], term_at(index, frame[_ROW], far))
            frame[_ROW], depth = frame[_ROW] + 1, depth + 1
            workspace.work_left[0] -= 1
            continue
        is_known = frame[_BRANCH] < 0 and workspace.keys[slot] == key
        totals[_PRODUCT] = workspace.weights[slot] if is_known else totals[_PRODUCT] * totals[_SUM]
        frame[_BRANCH] += 1
        if is_known or totals[_PRODUCT] == 0 or frame[_BRANCH] == tree.branch_counts[variable]:
            workspace.keys[slot], workspace.weights[slot] = key, totals[_PRODUCT]
            if depth == 0:
                return totals[_PRODUCT]
            depth -= 1
            workspace.totals[depth, _SUM] += totals[_PRODUCT]
            continue
        atoms = patterns[tree.branches[variable, frame[_BRANCH]]]
        far = OBJECT if atoms[SUBJECT] == -1 - variable else SUBJECT
        other = as_int64(atoms[far])
        subject, target = (frame[_VALUE], other) if far else (other, frame[_VALUE])
        start, end = find(index, subject, as_int64(atoms[PREDICATE]), target)
        is_leaf = other >= 0 or tree.branch_counts[-1 - other] == 0
        frame[_ROW], frame[_END] = end if is_leaf else start, end
        totals[_SUM] = float(end - start) if is_leaf else 0.0
        workspace.work_left[0] -= 1
    return 0.0


@kernel
def _choose_tree(index: Index, patterns: Array, orders: Array, bindings: Array, random: Array) -> _Tree:
    """Return the spanning tree, of one of the `orders`, whose one trial walk has the least value above 0.

    If all walks fail, it is that with the smallest first relation. `orders` is int64 (orders, patterns), and `bindings`
    is scratch space.
    """
    best, least = 0, (True, np.inf)
    for number in range(len(orders)):
        value = wander(index, patterns, _spanning_tree(patterns, orders[number]).kept, bindings, random)[0]
        rank = value == 0, value if value else 1.0 * relation_size(index, patterns[orders[number, 0], PREDICATE])
        if rank < least:
            best, least = number, rank
    return _spanning_tree(patterns, orders[best])


@kernel
def _count(index: Index, ratio: float, runs: int, patterns: Array) -> float:
    """Return the mean over the runs of: the first relation's size * the mean number of extensions of a row drawn from
    it.

    Each run chooses a spanning tree, and may do ratio * `relation_sizes` lookups and rows. Cycles are not closed. A
    variable predicate gives UNSUPPORTED.
    """
    if has_variable_predicate(patterns):
        return UNSUPPORTED
    random, bindings = np.full(1, hash_patterns(patterns), np.int64), np.empty(variable_count(patterns), np.int64)
    budget, slots, total = max(int(ratio * relation_sizes(index, patterns)), 2 * len(patterns)), 64, 0.0
    while slots < min(2 * budget, 1 << 20):
        slots *= 2
    frames, totals = np.empty((len(bindings) + 1, 5), np.int64), np.empty((len(bindings) + 1, 2))
    workspace = _Workspace(np.empty(slots, np.int64), np.empty(slots), frames, totals, np.empty(1, np.int64))
    orders = join_orders(patterns, budget // len(patterns), random)
    for _ in range(runs):
        tree = _choose_tree(index, patterns, orders, bindings, random)
        atoms, draws, weights = patterns[tree.kept[0]], 0, 0.0
        start, end = find(index, FREE, as_int64(atoms[PREDICATE]), FREE)
        workspace.keys[:], workspace.work_left[0] = -1, budget
        while workspace.work_left[0] > 0 and start < end:
            bindings[:], draws = FREE, draws + 1
            workspace.work_left[0] -= 1
            row = start + below(random, end - start)
            weight = 1.0 * take_row(index, atoms, row, (FREE, as_int64(atoms[PREDICATE]), FREE), bindings)
            for variable in range(len(bindings)):
                if weight and bindings[variable] != FREE and tree.branch_counts[variable]:
                    weight *= _weigh(index, patterns, tree, workspace, variable, bindings[variable])
            weights += weight
        total += (end - start) * weights / max(draws, 1)
    return total / runs


class Jsub(Baseline):
    is_slow = True

    def _counter(self) -> Callable[[Array], float]:
        return for_patterns(_count, self._graph.index, self._options.ratio, self._options.runs)
