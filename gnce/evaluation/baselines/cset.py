"""Characteristic sets (Neumann and Moerkotte), with G-CARE's histograms for the joins between stars."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.bgp.structure import variable_count
from gnce.config.baselines import Options
from gnce.evaluation.baselines.base import (
    UNSUPPORTED,
    Baseline,
    Examples,
    NamedArrays,
    class_list,
    find_class_predicate,
    for_patterns,
    set_hashes,
)
from gnce.evaluation.baselines.walking import has_variable_predicate, relation_size
from gnce.execute.graph import Graph
from gnce.index.orders import FREE, PREDICATE, RANGE_END, RANGE_START, Index, find_bound
from gnce.index.searching import bisect
from gnce.index.sorting import LOW_BITS
from gnce.index.statistics import Statistics, predicate_row, row_of_term
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

_CLASS_PREDICATE, _NODES, _BINS = range(3)  # The elements of `_Sets.figures`.


class _Sets(NamedTuple):
    """A group is the nodes with one characteristic set. A list is a predicate read from one side, or a class.

    A list's number is 2 * the predicate's row + side. Those of the classes come after, by the class's id. All arrays
    are int64 and have one axis. Prepared baselines are stored under these fields' names.
    """

    group_sizes: Array
    """Each group's number of nodes."""
    group_keys: Array
    """list << 32 | group, ascending."""
    group_triples: Array
    """The number of triples for each of `group_keys`."""
    bin_keys: Array
    """list << 32 | bin, ascending."""
    bin_triples: Array
    """The number of triples for each of `bin_keys`."""
    figures: Array
    """The class predicate, the number of nodes and the number of bins."""


@inline
def _span(keys: Array, number: int) -> tuple[int, int]:
    """Return the positions [start, end) of the ascending keys whose high half is the list `number`."""
    return bisect(keys, 0, len(keys), number << 32), bisect(keys, 0, len(keys), number + 1 << 32)


@kernel
def _star(statistics: Statistics, sets: _Sets, patterns: Array, members: Array, side: int) -> float:
    """Estimate the star of the patterns numbered in `members`, which share the variable on one side.

    It is the sum, over the groups that have all their predicates and classes, of

        nodes * product over the variable leaves of (triples / nodes) * min over the constant leaves of (1 / triples)
    """
    spans, is_constant = np.empty((len(members), 2), np.int64), np.empty(len(members), np.bool_)
    shortest = 0
    for place, pattern in enumerate(members):
        predicate, leaf = patterns[pattern, PREDICATE], patterns[pattern, 2 - 2 * side]
        is_label = side == 0 and leaf >= 0 and predicate == sets.figures[_CLASS_PREDICATE]
        number = class_list(statistics, leaf) if is_label else 2 * predicate_row(statistics, predicate) + side
        spans[place, RANGE_START], spans[place, RANGE_END] = _span(sets.group_keys, number)
        is_constant[place] = leaf >= 0 and not is_label
        if (
            spans[place, RANGE_END] - spans[place, RANGE_START]
            < spans[shortest, RANGE_END] - spans[shortest, RANGE_START]
        ):
            shortest = place
    total = 0.0
    for row in range(spans[shortest, RANGE_START], spans[shortest, RANGE_END]):
        group = sets.group_keys[row] & LOW_BITS
        term, selectivity = 1.0 * sets.group_sizes[group], 1.0
        for place in range(len(members)):
            key = sets.group_keys[spans[place, RANGE_START]] & ~LOW_BITS | group
            found = bisect(sets.group_keys, spans[place, RANGE_START], spans[place, RANGE_END], key)
            if found == spans[place, RANGE_END] or sets.group_keys[found] != key:
                term = 0.0
                break
            if is_constant[place]:
                selectivity = min(selectivity, 1 / sets.group_triples[found])
            else:
                term *= sets.group_triples[found] / sets.group_sizes[group]
        total += term * selectivity
    return total


@loop
def _join_selectivity(index: Index, statistics: Statistics, sets: _Sets, patterns: Array, one: int, two: int) -> float:
    """Return the selectivity of joining two ends, each 2 * pattern + side, from their predicates' histograms.

    sum over the bins of (first's triples * second's triples) / (nodes in a bin * first's size * second's size)
    """
    first, second = patterns[one >> 1, PREDICATE], patterns[two >> 1, PREDICATE]
    row, end = _span(sets.bin_keys, 2 * predicate_row(statistics, first) + (one & 1))
    other, other_end = _span(sets.bin_keys, 2 * predicate_row(statistics, second) + (two & 1))
    pairs = 0.0
    while row < end and other < other_end:
        gap = (sets.bin_keys[row] & LOW_BITS) - (sets.bin_keys[other] & LOW_BITS)
        # A merge with no branches, which would be mispredicted.
        pairs += 1.0 * (gap == 0) * sets.bin_triples[row] * sets.bin_triples[other]
        row, other = row + (gap <= 0), other + (gap >= 0)
    sizes = max(1.0 * relation_size(index, first) * relation_size(index, second), 1.0)
    return pairs / (max(sets.figures[_NODES] / sets.figures[_BINS], 1.0) * sizes)


@kernel
def _largest_star(patterns: Array, parts: Array, side: int) -> Array:
    """Return the numbers of the most patterns that share a variable on one side.

    It considers only the patterns that are not yet in a star, for which `parts`, int64 (patterns,), is negative.
    """
    largest, members, most = np.empty(len(patterns), np.int64), np.empty(len(patterns), np.int64), 0
    for variable in range(variable_count(patterns)):
        size = 0
        for pattern in range(len(patterns)):
            if parts[pattern] < 0 and patterns[pattern, 2 * side] == -1 - variable:
                members[size] = pattern
                size += 1
        if size > most:
            largest, members, most = members, largest, size
    return largest[:most]


@kernel
def _count(index: Index, statistics: Statistics, sets: _Sets, patterns: Array) -> float:
    """Return the product of the stars' estimates, the other patterns' exact sizes, and the selectivities of the joins.

    Stars are taken greedily, around subjects and then around objects. A variable predicate gives UNSUPPORTED.
    """
    if has_variable_predicate(patterns):
        return UNSUPPORTED
    parts, total = np.full(len(patterns), -1, np.int64), 1.0
    for side in range(2):
        while True:
            members = _largest_star(patterns, parts, side)
            if len(members) < 2:
                break
            total *= _star(statistics, sets, patterns, members, side)
            for pattern in members:
                parts[pattern] = members[0]
    unbound = np.full(variable_count(patterns), FREE, np.int64)
    for pattern in range(len(patterns)):
        if parts[pattern] < 0:
            start, end = find_bound(index, patterns, pattern, unbound)
            parts[pattern], total = pattern, total * (end - start)
    # One factor for each further part at a variable. One for each pair of patterns would count a join many times.
    for variable in range(len(unbound)):
        anchor, joined = -1, 0
        for end in range(2 * len(patterns)):
            if patterns[end >> 1, 2 * (end & 1)] == -1 - variable and not joined >> parts[end >> 1] & 1:
                joined |= 1 << parts[end >> 1]
                if anchor >= 0:
                    total *= _join_selectivity(index, statistics, sets, patterns, anchor, end)
                else:
                    anchor = end
    return total


class CharacteristicSets(Baseline):
    prepared_with = ("class_predicate",)

    @classmethod
    def prepare(cls, graph: Graph, options: Options, examples: Callable[[], Examples]) -> NamedArrays:
        subjects, predicates, targets = graph.triples()
        terms, class_predicate = graph.term_count, find_class_predicate(graph, options)
        rows, is_label = row_of_term(graph.statistics, predicates), predicates == class_predicate
        labels = class_list(graph.statistics, targets[is_label])
        sides = [(np.r_[subjects, subjects[is_label]], np.r_[2 * rows, labels]), (targets, 2 * rows + 1)]
        sizes, keys = list[Array](), list[Array]()
        for nodes, lists in sides:
            pairs, present = np.unique(nodes << 32 | lists), np.unique(nodes)
            hashes = set_hashes(pairs >> 32, pairs & LOW_BITS, terms)
            distinct, counts = np.unique(hashes[present], return_counts=True)
            keys.append(lists << 32 | np.searchsorted(distinct, hashes[nodes]) + sum(map(len, sizes)))
            sizes.append(counts)
        node_count = len(np.union1d(subjects, targets))
        bins = min(node_count + 1, sum(map(len, sizes)))
        binned = np.r_[2 * rows << 32 | subjects % bins, 2 * rows + 1 << 32 | targets % bins]
        return _Sets(
            np.concatenate(sizes),
            *np.unique(np.concatenate(keys), return_counts=True),
            *np.unique(binned, return_counts=True),
            np.array([class_predicate, node_count, bins]),
        )._asdict()

    def _counter(self) -> Callable[[Array], float]:
        return for_patterns(_count, self._graph.index, self._graph.statistics, _Sets(**self._state))
