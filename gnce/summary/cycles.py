"""Close a query's cycles, by a beam search over choices of a colour for each variable on them.

Between two colours, a triple is taken to be as likely for one pair of nodes as for another, as in SumRDF.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.index.searching import bisect
from gnce.jit.compiling import copy_into, kernel, loop
from gnce.numeric import Array
from gnce.summary.links import Summary, far_colour, find_group, triples_to
from gnce.summary.passing import CHANCE, MEAN, SAMPLE_WEIGHT, Messages
from gnce.summary.trees import CHILD, CLOSING, Tree, is_among, place_of, with_parents

_BEAM = 128
"""The choices that are kept after each variable. More of them lower the variance, and share the same _MOST_TRIED."""
_MOST_TRIED = 4096
"""The extensions that are tried for each variable. More of them find rarer cycles, and cost time in proportion."""
_RANDOM, _ALIGNED, _MATCHES = range(3)
"""The columns of a choice's weights: its expected matches of the cycles if a link's triples join random nodes; the same
if they join the very nodes that the other patterns join; and the solutions of each such match."""
_PATTERN, _LIST, _PLACE = range(3)
"""The columns of a variable's incoming patterns: the pattern, its near list, and its near variable's place."""


class CycleEstimate(NamedTuple):
    """What the beam found. The last three fields are natural logarithms."""

    hits: int
    """The number of choices that close all cycles."""
    is_exhaustive: bool
    """Whether every choice was tried."""
    matches: float
    """The expected matches of the cycles alone."""
    expected: float
    """The expected solutions of the query."""
    aligned: float
    """`expected`, if the triples of a closing link were to join the very nodes that the other patterns join."""


class _Beam(NamedTuple):
    rows: Array
    """int64 (choices, variables): each variable's colour, as its row in `Messages`."""
    weights: Array
    """float64 (choices, 3), with the columns from _RANDOM to _MATCHES."""


@kernel
def _subsampled(beam: _Beam, count: int) -> _Beam:
    """Return the beam's first `count` choices or, if they are over _BEAM, a systematic sample of about that many.

    A choice is kept with a probability in proportion to the square root of its expected solutions, and its expected
    matches are divided by that probability. The beam's arrays are overwritten.
    """
    total, due, kept = 0.0, 0.5, 0
    sizes = np.empty(count)
    for choice in range(count):
        sizes[choice] = math.sqrt(beam.weights[choice, _RANDOM] * beam.weights[choice, _MATCHES])
        total += sizes[choice]
    for choice in range(count):
        share = min(sizes[choice] * _BEAM / total, 1.0) if count > _BEAM else 1.0
        due += share
        if due >= 1:
            copy_into(beam.rows[choice], beam.rows[kept])
            copy_into(beam.weights[choice], beam.weights[kept])
            beam.weights[kept, _RANDOM] /= share
            beam.weights[kept, _ALIGNED] /= share
            due, kept = due - 1, kept + 1
    return _Beam(beam.rows[:kept], beam.weights[:kept])


@kernel
def _incoming(tree: Tree, place: int) -> Array:
    """Return int64 (patterns, 3): the patterns whose far end is the variable at `place`, in the columns from _PATTERN.

    Except at the root, the first is the one from its parent. The others close cycles.
    """
    incoming, count = np.empty((len(tree.kinds), 3), np.int64), 0
    for kind in (CHILD, CLOSING):
        for pattern in range(len(tree.kinds)):
            if tree.kinds[pattern] == kind and tree.far[pattern] == -1 - tree.variables[place]:
                incoming[count, _PATTERN], incoming[count, _LIST] = pattern, tree.lists[pattern]
                incoming[count, _PLACE], count = place_of(tree, tree.near[pattern]), count + 1
    return incoming[:count]


@loop
def _weigh_closing(summary: Summary, own_list: int, near: int, far: int, weights: Array) -> None:
    """Correct one choice's `weights` for a closing pattern, whose ends have got the colours `near` and `far`.

    The tree let the pattern lead to any node. With d as the near holders' mean degree, and s as the share of their
    triples that lead to the far colour:

        _RANDOM *= s * d / the far colour's size,  _ALIGNED *= min(s * d, 1),  _MATCHES /= d
    """
    group = find_group(summary, own_list, near)
    triples, degree = triples_to(summary, own_list, group, far), summary.triples[group] / summary.holders[group]
    share = triples / summary.triples[group]
    weights[_RANDOM] *= share * degree / summary.sizes[far]
    weights[_ALIGNED] *= min(share * degree, 1.0)
    weights[_MATCHES] /= degree


@kernel
def _extended(summary: Summary, messages: Messages, place: int, incoming: Array, beam: _Beam) -> tuple[_Beam, bool]:
    """Return the beam extended by the variable at `place` and subsampled, and whether no extension was left out.

    `incoming` is from `_incoming`. A choice tries the colours that its incoming pattern with the fewest links leads to,
    at even steps where those exceed its share of _MOST_TRIED. Its expected matches are multiplied by

        step * triples from the parent's colour * the colour's chance / (the parent colour's size * its branch's chance)

    and the sample weight, and are then corrected by `_weigh_closing` for each closing pattern.
    """
    colours, values, most = messages.colours[place], messages.values[place], _MOST_TRIED // len(beam.rows)
    longer = _Beam(np.empty((_MOST_TRIED, beam.rows.shape[1]), np.int64), np.empty((_MOST_TRIED, 3)))
    groups, count, is_exhaustive, branches = (
        np.empty(len(incoming), np.int64),
        0,
        True,
        messages.branches[incoming[0, _PATTERN]],
    )
    for choice in range(len(beam.rows)):
        rows, source, fewest = beam.rows[choice], 0, 1 << 62
        for edge in range(len(incoming)):
            if incoming[edge, _PLACE] < place:
                colour = messages.colours[incoming[edge, _PLACE]][rows[incoming[edge, _PLACE]]]
                groups[edge] = find_group(summary, incoming[edge, _LIST], colour)
                if summary.first_links[groups[edge] + 1] - summary.first_links[groups[edge]] < fewest:
                    source, fewest = edge, summary.first_links[groups[edge] + 1] - summary.first_links[groups[edge]]
        step, first, parent = (
            (fewest + most - 1) // most,
            summary.first_links[groups[source]],
            rows[incoming[0, _PLACE]],
        )
        is_exhaustive &= step == 1
        before = branches[parent, CHANCE] * summary.sizes[messages.colours[incoming[0, _PLACE]][parent]]
        for link in range(first + choice % step, first + fewest, step):
            colour = far_colour(summary, incoming[source, _LIST], link)
            row = bisect(colours, 0, len(colours), colour)
            if row == len(colours) or colours[row] != colour:
                continue
            triples, weights = triples_to(summary, incoming[0, _LIST], groups[0], colour), longer.weights[count]
            factor = step * triples * values[row, CHANCE] * values[row, SAMPLE_WEIGHT] / before
            copy_into(rows, longer.rows[count])
            longer.rows[count, place] = row
            weights[_RANDOM], weights[_ALIGNED] = (
                beam.weights[choice, _RANDOM] * factor,
                beam.weights[choice, _ALIGNED] * factor,
            )
            weights[_MATCHES] = min(beam.weights[choice, _MATCHES] / branches[parent, MEAN] * values[row, MEAN], 1e150)
            for edge in range(1, len(incoming)):
                earlier = incoming[edge, _PLACE]
                _weigh_closing(
                    summary,
                    incoming[edge, _LIST],
                    messages.colours[earlier][longer.rows[count, earlier]],
                    colour,
                    weights,
                )
            weights[_RANDOM] = max(weights[_RANDOM], 1e-150) if weights[_ALIGNED] > 0 else 0.0
            count += weights[_RANDOM] > 0
    return _subsampled(longer, count), is_exhaustive and count <= _BEAM


@kernel
def close_cycles(summary: Summary, tree: Tree, messages: Messages) -> CycleEstimate:
    """Estimate a cyclic query from the messages of its tree, which must have a closing pattern and a match.

    The beam starts with the root's colours, and is extended by each variable that is on a cycle or above one. The
    expected count is the sum, over the choices left, of expected matches * solutions of each.
    """
    on_cycles, colours, values = 0, messages.colours[0], messages.values[0]
    for pattern in range(len(tree.kinds)):
        if tree.kinds[pattern] == CLOSING:
            on_cycles |= 1 << min(tree.near[pattern], 63) | 1 << min(-1 - tree.far[pattern], 63)
    on_cycles, incoming, count = with_parents(tree, on_cycles), _incoming(tree, 0), 0
    beam = _Beam(np.zeros((len(colours), len(tree.variables)), np.int64), np.empty((len(colours), 3)))
    for row, colour in enumerate(colours):
        beam.rows[count, 0], weights = row, beam.weights[count]
        weights[_RANDOM] = weights[_ALIGNED] = summary.sizes[colour] * values[row, CHANCE] * values[row, SAMPLE_WEIGHT]
        weights[_MATCHES] = values[row, MEAN]
        for edge in incoming:
            _weigh_closing(summary, edge[_LIST], colour, colour, weights)
        count += weights[_RANDOM] > 0
    beam, is_exhaustive = _subsampled(beam, count), count <= _BEAM and not messages.is_subsampled[0]
    for place in range(1, len(tree.variables)):
        if len(beam.rows) and is_among(on_cycles, -1 - tree.variables[place]):
            beam, was_exhaustive = _extended(summary, messages, place, _incoming(tree, place), beam)
            is_exhaustive &= was_exhaustive
    matches = expected = aligned = 1e-300
    for weights in beam.weights:
        matches, expected = matches + weights[_RANDOM], expected + weights[_RANDOM] * weights[_MATCHES]
        aligned += weights[_ALIGNED] * weights[_MATCHES]
    return CycleEstimate(len(beam.rows), is_exhaustive, math.log(matches), math.log(expected), math.log(aligned))
