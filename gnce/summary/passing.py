"""Pass counts over the summary: down a query's tree to find each variable's colours, and up again to count.

A node of a colour has a `chance` to match the patterns below its variable, and a `mean` number of matches if it does.
Both are kept twice: as if its branches were independent, and as if they were nested, so that the rarest decides.
"""

from typing import NamedTuple

import numpy as np

from gnce.index.searching import gallop
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array
from gnce.summary.links import NO_GROUP, Summary, find_group, list_size
from gnce.summary.trees import CHILD, CLOSING, CONSTANT, LEAF, VAGUE, Tree, is_among, place_of, with_parents

CHANCE, MEAN, NESTED_CHANCE, NESTED_MEAN, STANDS_FOR = range(5)
"""The columns of a variable's values. A colour stands for more than itself where others were left out."""
BEFORE, KEPT, DOUBT, MATCHES, WIDTH = range(5)
"""The columns of a pattern's notes. They are sums over the nodes that matched before it, but for its colours, WIDTH."""
_TINY, _HUGE = 1e-150, 1e150  # A chance is 0 only where nothing can match.
_MOST_COLOURS = 1024  # Of a variable that has over twice as many. It bounds the time of a broad query.


class Passed(NamedTuple):
    """The first three lists have an array for each of the tree's variables, with a row for each of its colours."""

    colours: list[Array]
    arrivals: list[Array]
    """The colour's group under the pattern from the parent, counted from the first of its list."""
    values: list[Array]
    reached: list[Array]
    """For each pattern to a child: all the far groups that its links reach."""
    branches: list[Array]
    """For each such pattern: what it added to the values of each of its near colours."""
    notes: Array
    is_thinned: Array
    """bool (1,)"""


@loop
def find_groups(summary: Summary, own_list: int, colours: Array, groups: Array) -> None:
    """Of colours in ascending order."""
    group, end = summary.first_groups[own_list], summary.first_groups[own_list + 1]
    for place in range(len(colours)):
        if group < end and summary.colours[group] < colours[place]:
            group = gallop(summary.colours, group, end, colours[place])
        groups[place] = group if group < end and summary.colours[group] == colours[place] else NO_GROUP
        group += groups[place] != NO_GROUP


@inline
def _apply(values: Array, place: int, size: float, branch: tuple[float, float, float, float], notes: Array) -> None:
    chance, mean, nested_chance, nested_mean = branch
    nodes = size * values[place, CHANCE] * values[place, STANDS_FOR]
    notes[BEFORE] += nodes
    notes[KEPT] += nodes * chance
    notes[DOUBT] += nodes * chance * (1 - chance)
    notes[MATCHES] += nodes * chance * mean
    notes[WIDTH] += chance > 0
    values[place, CHANCE] = max(values[place, CHANCE] * chance, _TINY) if chance > 0 and nodes > 0 else 0.0
    values[place, MEAN] = min(values[place, MEAN] * mean, _HUGE)
    values[place, NESTED_CHANCE] = max(min(values[place, NESTED_CHANCE], nested_chance), _TINY)
    values[place, NESTED_MEAN] = min(values[place, NESTED_MEAN] * nested_mean, _HUGE)


@loop
def _apply_constant(
    summary: Summary, own_list: int, constant: int, colours: Array, values: Array, notes: Array
) -> None:
    """The constant is taken to be one of the terms of its colour that have the predicate."""
    group, first = find_group(summary, own_list ^ 1, constant), summary.first_groups[own_list]
    link, end = (0, 0) if group == NO_GROUP else (summary.first_links[group], summary.first_links[group + 1])
    for place in range(len(colours)):
        while link < end and summary.colours[first + summary.far_groups[link]] < colours[place]:
            link += 1
        chance, size = 0.0, summary.sizes[colours[place]]
        if link < end and summary.colours[first + summary.far_groups[link]] == colours[place]:
            chance = min(summary.link_triples[link] / summary.holders[group] / size, 1.0)
        _apply(values, place, size, (chance, 1.0, chance, 1.0), notes)


@loop
def _apply_leaf(summary: Summary, groups: Array, colours: Array, is_counted: bool, values: Array, notes: Array) -> None:
    for place in range(len(colours)):
        chance, mean, size = 0.0, 1.0, summary.sizes[colours[place]]
        if groups[place] != NO_GROUP:
            holders = summary.holders[groups[place]]
            chance, mean = holders / size, summary.triples[groups[place]] / holders if is_counted else 1.0
        _apply(values, place, size, (chance, mean, chance, mean), notes)


@inline
def _over_links(held: float, degree: float, chance: float, matches: float, is_counted: bool) -> tuple[float, float]:
    """A node's chance and mean, from those of one of its triples.

    d q / (1 + (d - 1) q) stands for 1 - (1 - q)^d: it is far quicker, and right where d is 1, or q is 1 or small.
    """
    if chance == 0:
        return 0.0, 1.0
    crowding = 1 + (degree - 1) * chance
    return max(held * degree * chance / crowding, _TINY), crowding * matches / chance if is_counted else 1.0


@loop
def _receive(summary: Summary, groups: Array, colours: Array, sent: Array, is_counted: bool, branches: Array) -> None:
    """`sent` has, for each far group, the chance and the expected matches of one of its nodes, and the same nested."""
    for place in range(len(colours)):
        group, size = groups[place], summary.sizes[colours[place]]
        chance = matches = nested_chance = nested_matches = 0.0
        for link in range(np.uint64(summary.first_links[group]), np.uint64(summary.first_links[group + 1])):
            far, triples = np.uint64(summary.far_groups[link]), float(summary.link_triples[link])
            chance, matches = chance + triples * sent[far, 0], matches + triples * sent[far, 1]
            nested_chance, nested_matches = (
                nested_chance + triples * sent[far, 2],
                nested_matches + triples * sent[far, 3],
            )
        held, degree = summary.holders[group] / size, summary.triples[group] / summary.holders[group]
        each = 1 / summary.triples[group]
        own = branches[place]
        own[CHANCE], own[MEAN] = _over_links(held, degree, min(chance * each, 1.0), matches * each, is_counted)
        own[NESTED_CHANCE], own[NESTED_MEAN] = _over_links(
            held, degree, min(nested_chance * each, 1.0), nested_matches * each, is_counted
        )


@loop
def _send(summary: Summary, far_list: int, colours: Array, arrivals: Array, values: Array, sent: Array) -> None:
    for place in range(len(colours)):
        far = arrivals[place]
        held = summary.holders[summary.first_groups[far_list] + far] / summary.sizes[colours[place]]
        chance = values[place, CHANCE] * values[place, STANDS_FOR]
        nested = min(values[place, NESTED_CHANCE] / held, 1.0) * values[place, STANDS_FOR] if chance > 0 else 0.0
        sent[far, 0], sent[far, 1] = chance, chance * values[place, MEAN]
        sent[far, 2], sent[far, 3] = nested, nested * values[place, NESTED_MEAN]


@kernel
def _sent_by_vague(summary: Summary, far_list: int, is_new: bool) -> Array:
    """It is any one of the terms with the predicate that have no fingerprint or, if it is new, any one at all."""
    first, holders = summary.first_groups[far_list], 0.0
    sent = np.zeros((list_size(summary, far_list), 4))
    for far in range(len(sent)):
        if is_new or not summary.is_listed[summary.colours[first + far]]:
            sent[far, 0] = 1.0
            holders += summary.holders[first + far]
    for far in range(len(sent)):
        sent[far, :] = sent[far, 0] / max(holders, 1.0)
    return sent


@kernel
def _reached(summary: Summary, far_list: int, groups: Array) -> tuple[Array, Array]:
    """The colours at the far ends of the groups' links, and their groups counted from the first of the list."""
    first, size = summary.first_groups[far_list], list_size(summary, far_list)
    if len(groups) == 1:
        arrivals = summary.far_groups[summary.first_links[groups[0]] : summary.first_links[groups[0] + 1]].copy()
    else:
        is_reached, arrivals, count = np.zeros(size, np.uint8), np.empty(size + 1, np.int32), 0
        for group in groups:
            for link in range(np.uint64(summary.first_links[group]), np.uint64(summary.first_links[group + 1])):
                is_reached[np.uint64(summary.far_groups[link])] = 1
        for far in range(size):
            arrivals[count] = far
            count += is_reached[far]
        arrivals = arrivals[:count]
    colours = np.empty(len(arrivals), np.int64)
    for place in range(len(arrivals)):
        colours[place] = summary.colours[first + arrivals[place]]
    return colours, arrivals


@kernel
def _roots(summary: Summary, tree: Tree) -> tuple[Array, Array]:
    own_list = tree.lists[tree.seed]
    if tree.kinds[tree.seed] == CONSTANT:
        group = find_group(summary, own_list ^ 1, tree.far[tree.seed])
        return _reached(summary, own_list, np.full(int(group != NO_GROUP), group))
    colours = summary.colours[summary.first_groups[own_list] : summary.first_groups[own_list + 1]].copy()
    return colours, np.zeros(len(colours), np.int32)


@loop
def _drop_dead(colours: Array, arrivals: Array, values: Array, groups: Array) -> int:
    """Move the colours that can still match to the front. Returns how many there are."""
    count = 0
    for place in range(len(colours)):
        if values[place, CHANCE] > 0 and groups[place] != NO_GROUP:
            if count < place:
                colours[count], arrivals[count] = colours[place], arrivals[place]
                for column in range(STANDS_FOR + 1):
                    values[count, column] = values[place, column]
            count += 1
    return count


@loop
def _thin(summary: Summary, colours: Array, most: int, values: Array) -> None:
    """Keep about so many colours, each in proportion to its triples, and have them stand for the rest."""
    total, due = 0.0, 0.5
    for colour in colours:
        total += summary.weights[colour]
    for place in range(len(colours)):
        share = min(summary.weights[colours[place]] * most / total, 1.0)
        due += share
        if due >= 1:
            values[place, STANDS_FOR], due = 1 / share, due - 1
        else:
            values[place, CHANCE] = 0.0


@kernel
def _add_variable(
    summary: Summary, tree: Tree, counted: int, most: int, found: tuple[Array, Array], passed: Passed
) -> None:
    """The next variable's colours that have all its patterns, with the values that its constants and leaves give."""
    (colours, arrivals), variable, notes = found, tree.variables[len(passed.colours)], passed.notes
    values, groups, count = np.ones((len(colours), STANDS_FOR + 1)), np.zeros(len(colours), np.int64), len(colours)
    for kind in (CONSTANT, LEAF, CLOSING, CHILD, VAGUE):
        if kind == LEAF and count > 2 * most:
            _thin(summary, colours[:count], most, values)
            passed.is_thinned[0], count = True, _drop_dead(colours[:count], arrivals, values, groups)
        for pattern in range(len(tree.kinds)):
            is_near, far = tree.near[pattern] == variable, tree.far[pattern]
            if tree.kinds[pattern] != kind or not (is_near or (kind == CLOSING and far == -1 - variable)):
                continue
            if kind == CONSTANT:
                _apply_constant(summary, tree.lists[pattern], far, colours[:count], values, notes[pattern])
            else:
                find_groups(summary, tree.lists[pattern] ^ (not is_near), colours[:count], groups)
            if is_near and kind in (LEAF, CLOSING):
                is_counted = kind == CLOSING or is_among(counted, far)
                _apply_leaf(summary, groups, colours[:count], is_counted, values, notes[pattern])
            count = _drop_dead(colours[:count], arrivals, values, groups)
    passed.colours.append(colours[:count])
    passed.arrivals.append(arrivals[:count])
    passed.values.append(values[:count])


@kernel
def _pass_up(summary: Summary, tree: Tree, counted: int, pattern: int, groups: Array, passed: Passed) -> None:
    far, far_list, place = tree.far[pattern], tree.lists[pattern] ^ 1, place_of(tree, tree.near[pattern])
    if tree.kinds[pattern] == CHILD:
        sent, child = np.empty((list_size(summary, far_list), 4)), place_of(tree, -1 - far)
        for far_group in passed.reached[pattern]:
            sent[far_group, :] = 0.0
        _send(summary, far_list, passed.colours[child], passed.arrivals[child], passed.values[child], sent)
    else:
        sent = _sent_by_vague(summary, far_list, far > len(summary.sizes))
    passed.branches[pattern] = branches = np.empty((len(groups), 4))
    _receive(summary, groups, passed.colours[place], sent, far < 0 and is_among(counted, far), branches)
    for row, colour in enumerate(passed.colours[place]):
        branch = branches[row, 0], branches[row, 1], branches[row, 2], branches[row, 3]
        _apply(passed.values[place], row, summary.sizes[colour], branch, passed.notes[pattern])


@kernel
def _pass(summary: Summary, tree: Tree, counted: int, most: int) -> Passed:
    # No comprehension: in a function that has one, numba takes a write to a tuple's list for dead code.
    count, no_arrivals, no_rows = len(tree.kinds), [np.zeros(0, np.int32)], [np.zeros((0, 4))]
    patterns, groups = range(count), [np.zeros(0, np.int64)] * count
    notes, is_thinned = np.zeros((count, WIDTH + 1)), np.zeros(1, np.bool_)
    passed = Passed(groups[:0], no_arrivals[:0], no_rows[:0], no_arrivals * count, no_rows * count, notes, is_thinned)
    _add_variable(summary, tree, counted, most, _roots(summary, tree), passed)
    for place, variable in enumerate(tree.variables):
        for pattern in patterns:
            if tree.near[pattern] == variable and tree.kinds[pattern] in (CHILD, VAGUE):
                groups[pattern] = np.empty(len(passed.colours[place]), np.int64)
                find_groups(summary, tree.lists[pattern], passed.colours[place], groups[pattern])
            if tree.near[pattern] == variable and tree.kinds[pattern] == CHILD:
                colours, passed.reached[pattern] = _reached(summary, tree.lists[pattern] ^ 1, groups[pattern])
                _add_variable(summary, tree, counted, most, (colours, passed.reached[pattern].copy()), passed)
    for variable in tree.variables[::-1]:
        for pattern in patterns:
            if tree.near[pattern] == variable and tree.kinds[pattern] in (CHILD, VAGUE):
                _pass_up(summary, tree, counted, pattern, groups[pattern], passed)
    return passed


@inline
def has_matches(passed_root: Array) -> bool:
    """From the root's values."""
    found = False
    for place in range(len(passed_root)):
        found |= passed_root[place, CHANCE] > 0
    return found


@kernel
def pass_counts(summary: Summary, tree: Tree, counted: int) -> Passed:
    """Matches that differ only outside the set of variables `counted` count once. With no match, the query has none."""
    passed = _pass(summary, tree, with_parents(tree, counted), _MOST_COLOURS)
    if passed.is_thinned[0] and not has_matches(passed.values[0]):
        return _pass(summary, tree, with_parents(tree, counted), len(summary.sizes))
    return passed
