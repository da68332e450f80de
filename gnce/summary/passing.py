"""Message passing over a query's spanning tree: down to find each variable's colours, and up again to count.

For each variable and colour, `values` holds the chance that a node of that colour matches the patterns below the
variable, and its mean number of matches if it does. Both are kept under two assumptions: that the variable's branches
are independent, and that they are nested, so that the rarest decides. A branch is one pattern with all that hangs below
it.
"""

from typing import NamedTuple

import numpy as np

from gnce.index.searching import gallop
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array
from gnce.summary.links import NO_GROUP, Summary, find_group, list_size
from gnce.summary.trees import CHILD, CLOSING, CONSTANT, LEAF, UNCOLOURED, Tree, is_among, place_of, with_parents

CHANCE, MEAN, NESTED_CHANCE, NESTED_MEAN, SAMPLE_WEIGHT = range(5)
"""The columns of a variable's `values`, float64 (colours, 5). SAMPLE_WEIGHT is 1 unless the colours were subsampled. A
branch has only the first four."""
BEFORE, KEPT, VARIANCE, MATCHES, WIDTH = range(5)
"""The columns of a pattern's `sums`: the expected nodes that matched before it, those that it keeps, the variance of
that number, their expected matches of the pattern, and the number of colours that it keeps."""
_TINY, _HUGE = 1e-150, 1e150
"""The limits that keep products finite and above 0, so that a chance is 0 only where nothing can match."""
_MOST_COLOURS = 1024
"""A variable with over twice as many colours is subsampled to about this many. More of them lower the variance of a
broad query's estimate, and cost time in proportion."""


class Messages(NamedTuple):
    """The result of the passes. The first three lists have an array for each of the tree's variables, by its place."""

    colours: list[Array]
    """int64 (colours,): the colours that the variable may have, in ascending order."""
    arrivals: list[Array]
    """int32 (colours,): each one's group under the pattern from the parent, counted from the first of its list."""
    values: list[Array]
    """float64 (colours, 5), with the columns from CHANCE to SAMPLE_WEIGHT."""
    reached: list[Array]
    """For each pattern to a child, int32: all the far groups that its links reach, counted like `arrivals`."""
    branches: list[Array]
    """For each such pattern, float64 (near colours, 4): the branch that was multiplied into the values."""
    sums: Array
    """float64 (patterns, 5), with the columns from BEFORE to WIDTH."""
    is_subsampled: Array
    """bool (1,): whether any variable's colours were subsampled."""


@loop
def _find_groups(summary: Summary, own_list: int, colours: Array, groups: Array) -> None:
    """Write into groups[i] the group of colours[i] in a list, or NO_GROUP. The colours ascend, so it is one merge."""
    group, end = summary.first_groups[own_list], summary.first_groups[own_list + 1]
    for place in range(len(colours)):
        if group < end and summary.colours[group] < colours[place]:
            group = gallop(summary.colours, group, end, colours[place])
        groups[place] = group if group < end and summary.colours[group] == colours[place] else NO_GROUP
        group += groups[place] != NO_GROUP


@inline
def _multiply_branch(
    values: Array, place: int, size: float, branch: tuple[float, float, float, float], sums: Array
) -> None:
    """Fold a branch into values[place], for a colour of `size` terms, and add to its pattern's `sums`, float64 (5,).

    `branch` is (chance, mean, nested chance, nested mean). The independent chances and both means multiply, and the
    nested chance is the minimum.
    """
    chance, mean, nested_chance, nested_mean = branch
    nodes = size * values[place, CHANCE] * values[place, SAMPLE_WEIGHT]
    sums[BEFORE] += nodes
    sums[KEPT] += nodes * chance
    sums[VARIANCE] += nodes * chance * (1 - chance)
    sums[MATCHES] += nodes * chance * mean
    sums[WIDTH] += chance > 0
    values[place, CHANCE] = max(values[place, CHANCE] * chance, _TINY) if chance > 0 and nodes > 0 else 0.0
    values[place, MEAN] = min(values[place, MEAN] * mean, _HUGE)
    values[place, NESTED_CHANCE] = max(min(values[place, NESTED_CHANCE], nested_chance), _TINY)
    values[place, NESTED_MEAN] = min(values[place, NESTED_MEAN] * nested_mean, _HUGE)


@loop
def _apply_constant(summary: Summary, own_list: int, constant: int, colours: Array, values: Array, sums: Array) -> None:
    """Fold a pattern whose far end has the colour `constant` into the `values` of each of the ascending `colours`.

    The constant is taken to be a random holder of its group. So a near node has one match, with

        chance = min(the link's triples / the constant's group's holders / the near colour's size, 1)
    """
    group, first = find_group(summary, own_list ^ 1, constant), summary.first_groups[own_list]
    link, end = (0, 0) if group == NO_GROUP else (summary.first_links[group], summary.first_links[group + 1])
    for place in range(len(colours)):
        while link < end and summary.colours[first + summary.far_groups[link]] < colours[place]:
            link += 1
        chance, size = 0.0, summary.sizes[colours[place]]
        if link < end and summary.colours[first + summary.far_groups[link]] == colours[place]:
            chance = min(summary.link_triples[link] / summary.holders[group] / size, 1.0)
        _multiply_branch(values, place, size, (chance, 1.0, chance, 1.0), sums)


@loop
def _apply_leaf(summary: Summary, groups: Array, colours: Array, is_counted: bool, values: Array, sums: Array) -> None:
    """Fold a pattern whose far end joins nothing into the `values` of each of the `colours`.

    groups[i] is the pattern's group at colours[i]. The chance is holders / the colour's size. The mean is triples /
    holders if the far end `is_counted`, and otherwise 1.
    """
    for place in range(len(colours)):
        chance, mean, size = 0.0, 1.0, summary.sizes[colours[place]]
        if groups[place] != NO_GROUP:
            holders = summary.holders[groups[place]]
            chance, mean = holders / size, summary.triples[groups[place]] / holders if is_counted else 1.0
        _multiply_branch(values, place, size, (chance, mean, chance, mean), sums)


@inline
def _over_triples(held: float, degree: float, chance: float, matches: float, is_counted: bool) -> tuple[float, float]:
    """Return a node's chance and mean for a branch, from the `chance` q and the expected `matches` of one triple.

    The node has the predicate with the probability `held`, and then has `degree` d such triples:

        chance = held * d q / (1 + (d - 1) q)
        mean   = (1 + (d - 1) q) * matches / q, or 1 where the far end is not counted

    The fraction stands for 1 - (1 - q)^d. It is far quicker, and right where d is 1, or q is 1 or small.
    """
    if chance == 0:
        return 0.0, 1.0
    crowding = 1 + (degree - 1) * chance
    return max(held * degree * chance / crowding, _TINY), crowding * matches / chance if is_counted else 1.0


@loop
def _receive(summary: Summary, groups: Array, colours: Array, sent: Array, is_counted: bool, branches: Array) -> None:
    """Write into branches[i] the branch of a pattern at colours[i], whose group is groups[i].

    `sent` is float64 (far groups, 4), as `_send` writes it. It is averaged over the group's links, weighted by their
    triples, and `_over_triples` turns that into a node's chance and mean under each assumption.
    """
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
        own[CHANCE], own[MEAN] = _over_triples(held, degree, min(chance * each, 1.0), matches * each, is_counted)
        own[NESTED_CHANCE], own[NESTED_MEAN] = _over_triples(
            held, degree, min(nested_chance * each, 1.0), nested_matches * each, is_counted
        )


@loop
def _send(summary: Summary, far_list: int, colours: Array, arrivals: Array, values: Array, sent: Array) -> None:
    """Write a child's message to its parent into sent[arrivals[i]], for each of the child's `colours`.

    A row of `sent` is (chance, chance * mean) of one far node, and then the same if nested, all times the sample
    weight. The nested chance is conditional on the node's having the predicate of `far_list`.
    """
    for place in range(len(colours)):
        far = arrivals[place]
        held = summary.holders[summary.first_groups[far_list] + far] / summary.sizes[colours[place]]
        chance = values[place, CHANCE] * values[place, SAMPLE_WEIGHT]
        nested = min(values[place, NESTED_CHANCE] / held, 1.0) * values[place, SAMPLE_WEIGHT] if chance > 0 else 0.0
        sent[far, 0], sent[far, 1] = chance, chance * values[place, MEAN]
        sent[far, 2], sent[far, 3] = nested, nested * values[place, NESTED_MEAN]


@kernel
def _sent_by_uncoloured(summary: Summary, far_list: int, is_new: bool) -> Array:
    """Return the message, float64 (far groups, 4), of a constant that has no colour.

    The constant is taken to be a random holder among the colours without fingerprints or, if it `is_new`, among all. So
    those groups' rows are 1 / the sum of their holders, and the others are 0.
    """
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
    """Return the distinct colours at the far ends of the links of `groups`, in ascending order, and their arrivals.

    An arrival is the colour's group in `far_list`, counted from the first of that list.
    """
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
def _root_colours(summary: Summary, tree: Tree) -> tuple[Array, Array]:
    """Return the root's colours, and arrivals that nothing reads.

    They are those next to the seed pattern's constant or, if it has none, all that have its predicate.
    """
    own_list = tree.lists[tree.seed]
    if tree.kinds[tree.seed] == CONSTANT:
        group = find_group(summary, own_list ^ 1, tree.far[tree.seed])
        return _reached(summary, own_list, np.full(int(group != NO_GROUP), group))
    colours = summary.colours[summary.first_groups[own_list] : summary.first_groups[own_list + 1]].copy()
    return colours, np.zeros(len(colours), np.int32)


@loop
def _drop_unmatched(colours: Array, arrivals: Array, values: Array, groups: Array) -> int:
    """Move the rows that have a chance above 0 and a group to the front, and return how many there are.

    `colours`, `arrivals` and `values` are compacted in place. `groups` is only read.
    """
    count = 0
    for place in range(len(colours)):
        if values[place, CHANCE] > 0 and groups[place] != NO_GROUP:
            if count < place:
                colours[count], arrivals[count] = colours[place], arrivals[place]
                for column in range(SAMPLE_WEIGHT + 1):
                    values[count, column] = values[place, column]
            count += 1
    return count


@loop
def _subsample(summary: Summary, colours: Array, most: int, values: Array) -> None:
    """Take a systematic sample of about `most` colours, each with a probability in proportion to its triples.

    In `values`, a kept colour gets 1 / that probability as its SAMPLE_WEIGHT, and any other gets a CHANCE of 0.
    """
    total, due = 0.0, 0.5
    for colour in colours:
        total += summary.weights[colour]
    for place in range(len(colours)):
        share = min(summary.weights[colours[place]] * most / total, 1.0)
        due += share
        if due >= 1:
            values[place, SAMPLE_WEIGHT], due = 1 / share, due - 1
        else:
            values[place, CHANCE] = 0.0


@kernel
def _add_variable(
    summary: Summary, tree: Tree, counted: int, most: int, found: tuple[Array, Array], messages: Messages
) -> None:
    """Append the next variable's colours, arrivals and values to `messages`.

    `found` is its candidate colours and their arrivals. Those that lack one of its patterns are dropped. The values
    cover its constants, its leaves and its closing patterns, which count as leaves here; `_pass_up` adds the rest. Once
    the constants are applied, over 2 * `most` colours are subsampled to about `most`.
    """
    (colours, arrivals), variable, sums = found, tree.variables[len(messages.colours)], messages.sums
    values, groups, count = np.ones((len(colours), SAMPLE_WEIGHT + 1)), np.zeros(len(colours), np.int64), len(colours)
    for kind in (CONSTANT, LEAF, CLOSING, CHILD, UNCOLOURED):
        if kind == LEAF and count > 2 * most:
            _subsample(summary, colours[:count], most, values)
            messages.is_subsampled[0], count = True, _drop_unmatched(colours[:count], arrivals, values, groups)
        for pattern in range(len(tree.kinds)):
            is_near, far = tree.near[pattern] == variable, tree.far[pattern]
            if tree.kinds[pattern] != kind or not (is_near or (kind == CLOSING and far == -1 - variable)):
                continue
            if kind == CONSTANT:
                _apply_constant(summary, tree.lists[pattern], far, colours[:count], values, sums[pattern])
            else:
                _find_groups(summary, tree.lists[pattern] ^ (not is_near), colours[:count], groups)
            if is_near and kind in (LEAF, CLOSING):
                is_counted = kind == CLOSING or is_among(counted, far)
                _apply_leaf(summary, groups, colours[:count], is_counted, values, sums[pattern])
            count = _drop_unmatched(colours[:count], arrivals, values, groups)
    messages.colours.append(colours[:count])
    messages.arrivals.append(arrivals[:count])
    messages.values.append(values[:count])


@kernel
def _pass_up(summary: Summary, tree: Tree, counted: int, pattern: int, groups: Array, messages: Messages) -> None:
    """Fold the branch of a pattern to a child, or to a constant with no colour, into its near variable's values.

    groups[i] is the pattern's group at that variable's colour i. A child's values must be complete. It also writes the
    pattern's `branches` and `sums` in `messages`.
    """
    far, far_list, place = tree.far[pattern], tree.lists[pattern] ^ 1, place_of(tree, tree.near[pattern])
    if tree.kinds[pattern] == CHILD:
        sent, child = np.empty((list_size(summary, far_list), 4)), place_of(tree, -1 - far)
        for far_group in messages.reached[pattern]:
            sent[far_group, :] = 0.0
        _send(summary, far_list, messages.colours[child], messages.arrivals[child], messages.values[child], sent)
    else:
        sent = _sent_by_uncoloured(summary, far_list, far > len(summary.sizes))
    messages.branches[pattern] = branches = np.empty((len(groups), 4))
    _receive(summary, groups, messages.colours[place], sent, far < 0 and is_among(counted, far), branches)
    for row, colour in enumerate(messages.colours[place]):
        branch = branches[row, 0], branches[row, 1], branches[row, 2], branches[row, 3]
        _multiply_branch(messages.values[place], row, summary.sizes[colour], branch, messages.sums[pattern])


@kernel
def _pass(summary: Summary, tree: Tree, counted: int, most: int) -> Messages:
    """Pass down the tree and up again, with about `most` colours for a variable that has over twice as many.

    `counted` must hold the ancestors of each of its variables.
    """
    # No comprehension: in a function that has one, numba takes a write to a tuple's list for dead code.
    count, no_arrivals, no_rows = len(tree.kinds), [np.zeros(0, np.int32)], [np.zeros((0, 4))]
    patterns, groups = range(count), [np.zeros(0, np.int64)] * count
    sums, is_subsampled = np.zeros((count, WIDTH + 1)), np.zeros(1, np.bool_)
    messages = Messages(
        groups[:0], no_arrivals[:0], no_rows[:0], no_arrivals * count, no_rows * count, sums, is_subsampled
    )
    _add_variable(summary, tree, counted, most, _root_colours(summary, tree), messages)
    for place, variable in enumerate(tree.variables):
        for pattern in patterns:
            if tree.near[pattern] == variable and tree.kinds[pattern] in (CHILD, UNCOLOURED):
                groups[pattern] = np.empty(len(messages.colours[place]), np.int64)
                _find_groups(summary, tree.lists[pattern], messages.colours[place], groups[pattern])
            if tree.near[pattern] == variable and tree.kinds[pattern] == CHILD:
                colours, messages.reached[pattern] = _reached(summary, tree.lists[pattern] ^ 1, groups[pattern])
                _add_variable(summary, tree, counted, most, (colours, messages.reached[pattern].copy()), messages)
    for variable in tree.variables[::-1]:
        for pattern in patterns:
            if tree.near[pattern] == variable and tree.kinds[pattern] in (CHILD, UNCOLOURED):
                _pass_up(summary, tree, counted, pattern, groups[pattern], messages)
    return messages


@inline
def has_matches(root_values: Array) -> bool:
    """Return whether any colour has a chance above 0 in the root's values, float64 (colours, 5)."""
    found = False
    for place in range(len(root_values)):
        found |= root_values[place, CHANCE] > 0
    return found


@kernel
def pass_counts(summary: Summary, tree: Tree, counted: int) -> Messages:
    """Return the messages of a tree. Matches that differ only outside the set of variables `counted` count once.

    If the root is left with no match, the query has no solution: a subsampled pass that finds none is run again with
    all colours.
    """
    messages = _pass(summary, tree, with_parents(tree, counted), _MOST_COLOURS)
    if messages.is_subsampled[0] and not has_matches(messages.values[0]):
        return _pass(summary, tree, with_parents(tree, counted), len(summary.sizes))
    return messages
