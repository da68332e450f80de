"""The counts between colours: `Counts` as they are stored, and `Summary` as kernels read them."""

from typing import NamedTuple

import numpy as np

from gnce.index.arrays import frozen
from gnce.index.searching import bisect
from gnce.index.sorting import LOW_BITS, paired, run_starts, sorting_order, summed
from gnce.index.statistics import ANY_PREDICATE
from gnce.jit.compiling import inline
from gnce.numeric import Array

NO_GROUP = -1


class Counts(NamedTuple):
    """A summary's counts with each link once. All arrays are int64."""

    sizes: Array
    """(colours,): the number of terms of each colour."""
    link_keys: Array
    """(links,): the predicate row << 32 | the subjects' colour. The links are sorted by this and `link_targets`."""
    link_targets: Array
    """(links,): the objects' colour."""
    link_triples: Array
    """(links,): the number of triples."""
    holders: Array
    """The number of holders of each group on the subjects' side, and then of each on the objects'."""


class Summary(NamedTuple):
    """Lists of groups of links, as compressed sparse rows. Each link is there from both its ends."""

    sizes: Array
    """float64 (colours,): the number of terms of each colour."""
    weights: Array
    """float64 (colours,): the sum of those terms' degrees."""
    first_groups: Array
    """int64 (lists + 1,): list i has the groups [first_groups[i], first_groups[i + 1])."""
    colours: Array
    """int64 (groups,): each group's colour."""
    holders: Array
    """float32 (groups,): each group's number of holders. Under ANY_PREDICATE, it is only an upper bound."""
    triples: Array
    """float64 (groups,): each group's number of triples."""
    first_links: Array
    """int64 (groups + 1,): group i has the links [first_links[i], first_links[i + 1])."""
    far_groups: Array
    """int32 (links,): the group at the link's other end, counted from the first of its list. Ascending in a group."""
    link_triples: Array
    """float32 (links,): each link's number of triples."""
    is_listed: Array
    """bool (colours,): whether the colour's terms have fingerprints."""


def distinct_links(keys: Array, targets: Array, triples: Array) -> tuple[Array, Array, Array]:
    """Return the distinct links (key, target) in order, with the triples of equal ones summed."""
    order = sorting_order(keys >> 32, paired(keys.astype(np.uint32), targets))
    starts = run_starts(keys[order], targets[order])
    return keys[order[starts]], targets[order[starts]], np.add.reduceat(triples[order], starts)


def unfold(counts: Counts, rows: int, is_listed: Array) -> Summary:
    """Return the summary with each link from both its ends, and once more under ANY_PREDICATE.

    `rows` is the number of predicate rows, and `is_listed` is as in `Summary`.
    """
    of_links, ends = counts.link_keys >> 32, (counts.link_keys & LOW_BITS, counts.link_targets)
    own_keys = [paired(2 * of_links + side, ends[side]) for side in (0, 1)]
    any_keys = [paired(np.full(len(of_links), 2 * ANY_PREDICATE + side), ends[side]) for side in (0, 1)]
    keys, far_colours, triples = distinct_links(
        np.concatenate(own_keys + any_keys), np.concatenate(ends[::-1] * 2), np.tile(counts.link_triples, 4)
    )
    starts = run_starts(keys)
    groups, first_groups = keys[starts], keys[starts].searchsorted(np.arange(2 * rows + 1) << 32)
    far_lists, colours = keys >> 32 ^ 1, groups & LOW_BITS

    held = np.concatenate([np.unique(own) for own in own_keys])
    held_by_any = paired(2 * ANY_PREDICATE + (held >> 32 & 1), held & LOW_BITS)
    holders = summed(np.concatenate([held, held_by_any]), np.tile(counts.holders, 2))[1]
    arrays: tuple[Array, ...] = (
        counts.sizes.astype(np.float64),
        np.add(*(np.bincount(end, counts.link_triples, len(counts.sizes)) for end in ends)),
        first_groups,
        colours,
        np.minimum(holders, counts.sizes[colours]).astype(np.float32),
        np.add.reduceat(triples, starts).astype(np.float64),
        np.append(starts, len(keys)),
        (groups.searchsorted(paired(far_lists, far_colours)) - first_groups[far_lists]).astype(np.int32),
        triples.astype(np.float32),
        is_listed,
    )
    return Summary._make(map(frozen, arrays))


@inline
def find_group(summary: Summary, own_list: int, colour: int) -> int:
    """Return a colour's group in a list, or NO_GROUP, by binary search."""
    end = summary.first_groups[own_list + 1]
    group = bisect(summary.colours, summary.first_groups[own_list], end, colour)
    return group if group < end and summary.colours[group] == colour else NO_GROUP


@inline
def far_colour(summary: Summary, own_list: int, link: int) -> int:
    """Return the colour at the far end of a link, which belongs to a group of `own_list`."""
    return summary.colours[summary.first_groups[own_list ^ 1] + summary.far_groups[link]]


@inline
def triples_to(summary: Summary, own_list: int, group: int, colour: int) -> float:
    """Return the triples of the link from a group of `own_list` to a colour, or 0, by binary search."""
    start, end = summary.first_links[group], summary.first_links[group + 1]
    while end - start > 1:
        middle = (start + end) >> 1
        start, end = (middle, end) if far_colour(summary, own_list, middle) <= colour else (start, middle)
    return float(summary.link_triples[start]) if far_colour(summary, own_list, start) == colour else 0.0


@inline
def list_size(summary: Summary, own_list: int) -> int:
    """Return a list's number of groups."""
    return summary.first_groups[own_list + 1] - summary.first_groups[own_list]
