"""Close a query's cycles: a beam of weighted choices of a colour for each variable on them.

Between two colours, a triple is taken to be as likely for one pair of nodes as for another, as in SumRDF.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.index.searching import bisect
from gnce.jit.compiling import copy_into, kernel, loop
from gnce.numeric import Array
from gnce.summary.links import Summary, far_colour, find_group, triples_to
from gnce.summary.passing import CHANCE, MEAN, STANDS_FOR, Passed
from gnce.summary.trees import CHILD, CLOSING, Tree, is_among, place_of, with_parents

_BEAM, _MOST_TRIED = 128, 4096
_PLAIN, _ALIGNED, _MATCHES = range(3)
"""A choice's weights: its expected matches of the cycles; the same if links line up; the solutions of each match."""
_PATTERN, _LIST, _PLACE = range(3)
"""The columns of a tie: a pattern from an earlier variable, its list there, and that variable's place."""


class Closure(NamedTuple):
    """The expected numbers are logarithms."""

    hits: int
    is_whole: bool
    """Whether every choice was tried."""
    matches: float
    """Of the cycles alone."""
    expected: float
    aligned: float
    """`expected`, if the triples of a closing link were to join the very nodes that the other patterns join."""


class _Beam(NamedTuple):
    rows: Array
    """int64 (choices, variables): each variable's colour, as its row in `Passed`."""
    weights: Array


@kernel
def _thinned(beam: _Beam, count: int) -> _Beam:
    """Of the first `count`, by the root of the solutions that each stands for."""
    total, due, kept = 0.0, 0.5, 0
    sizes = np.empty(count)
    for choice in range(count):
        sizes[choice] = math.sqrt(beam.weights[choice, _PLAIN] * beam.weights[choice, _MATCHES])
        total += sizes[choice]
    for choice in range(count):
        share = min(sizes[choice] * _BEAM / total, 1.0) if count > _BEAM else 1.0
        due += share
        if due >= 1:
            copy_into(beam.rows[choice], beam.rows[kept])
            copy_into(beam.weights[choice], beam.weights[kept])
            beam.weights[kept, _PLAIN] /= share
            beam.weights[kept, _ALIGNED] /= share
            due, kept = due - 1, kept + 1
    return _Beam(beam.rows[:kept], beam.weights[:kept])


@kernel
def _ties(tree: Tree, place: int) -> Array:
    """The patterns whose far end it is. The first is the one from its parent."""
    ties, count = np.empty((len(tree.kinds), 3), np.int64), 0
    for kind in (CHILD, CLOSING):
        for pattern in range(len(tree.kinds)):
            if tree.kinds[pattern] == kind and tree.far[pattern] == -1 - tree.variables[place]:
                ties[count, _PATTERN], ties[count, _LIST] = pattern, tree.lists[pattern]
                ties[count, _PLACE], count = place_of(tree, tree.near[pattern]), count + 1
    return ties[:count]


@loop
def _weigh_closing(summary: Summary, own_list: int, near: int, far: int, weights: Array) -> None:
    """The tree had the pattern lead to any node. Of those triples, keep the share that leads to the chosen one."""
    group = find_group(summary, own_list, near)
    triples, degree = triples_to(summary, own_list, group, far), summary.triples[group] / summary.holders[group]
    share = triples / summary.triples[group]
    weights[_PLAIN] *= share * degree / summary.sizes[far]
    weights[_ALIGNED] *= min(share * degree, 1.0)
    weights[_MATCHES] /= degree


@kernel
def _extended(summary: Summary, passed: Passed, place: int, ties: Array, beam: _Beam) -> tuple[_Beam, bool]:
    """Each choice with the next variable's colours, from the tie with the fewest links; and whether that is all."""
    colours, values, most = passed.colours[place], passed.values[place], _MOST_TRIED // len(beam.rows)
    longer = _Beam(np.empty((_MOST_TRIED, beam.rows.shape[1]), np.int64), np.empty((_MOST_TRIED, 3)))
    groups, count, is_whole, branches = np.empty(len(ties), np.int64), 0, True, passed.branches[ties[0, _PATTERN]]
    for choice in range(len(beam.rows)):
        rows, source, fewest = beam.rows[choice], 0, 1 << 62
        for tie in range(len(ties)):
            if ties[tie, _PLACE] < place:
                colour = passed.colours[ties[tie, _PLACE]][rows[ties[tie, _PLACE]]]
                groups[tie] = find_group(summary, ties[tie, _LIST], colour)
                if summary.first_links[groups[tie] + 1] - summary.first_links[groups[tie]] < fewest:
                    source, fewest = tie, summary.first_links[groups[tie] + 1] - summary.first_links[groups[tie]]
        step, first, parent = (fewest + most - 1) // most, summary.first_links[groups[source]], rows[ties[0, _PLACE]]
        is_whole &= step == 1
        before = branches[parent, CHANCE] * summary.sizes[passed.colours[ties[0, _PLACE]][parent]]
        for link in range(first + choice % step, first + fewest, step):
            colour = far_colour(summary, ties[source, _LIST], link)
            row = bisect(colours, 0, len(colours), colour)
            if row == len(colours) or colours[row] != colour:
                continue
            triples, weights = triples_to(summary, ties[0, _LIST], groups[0], colour), longer.weights[count]
            factor = step * triples * values[row, CHANCE] * values[row, STANDS_FOR] / before
            copy_into(rows, longer.rows[count])
            longer.rows[count, place] = row
            weights[_PLAIN], weights[_ALIGNED] = (
                beam.weights[choice, _PLAIN] * factor,
                beam.weights[choice, _ALIGNED] * factor,
            )
            weights[_MATCHES] = min(beam.weights[choice, _MATCHES] / branches[parent, MEAN] * values[row, MEAN], 1e150)
            for tie in range(1, len(ties)):
                earlier = ties[tie, _PLACE]
                _weigh_closing(
                    summary, ties[tie, _LIST], passed.colours[earlier][longer.rows[count, earlier]], colour, weights
                )
            weights[_PLAIN] = max(weights[_PLAIN], 1e-150) if weights[_ALIGNED] > 0 else 0.0
            count += weights[_PLAIN] > 0
    return _thinned(longer, count), is_whole and count <= _BEAM


@kernel
def close_cycles(summary: Summary, tree: Tree, passed: Passed) -> Closure:
    """The tree has a closing pattern and a match."""
    on_cycles, colours, values = 0, passed.colours[0], passed.values[0]
    for pattern in range(len(tree.kinds)):
        if tree.kinds[pattern] == CLOSING:
            on_cycles |= 1 << min(tree.near[pattern], 63) | 1 << min(-1 - tree.far[pattern], 63)
    on_cycles, ties, count = with_parents(tree, on_cycles), _ties(tree, 0), 0
    beam = _Beam(np.zeros((len(colours), len(tree.variables)), np.int64), np.empty((len(colours), 3)))
    for row, colour in enumerate(colours):
        beam.rows[count, 0], weights = row, beam.weights[count]
        weights[_PLAIN] = weights[_ALIGNED] = summary.sizes[colour] * values[row, CHANCE] * values[row, STANDS_FOR]
        weights[_MATCHES] = values[row, MEAN]
        for tie in ties:
            _weigh_closing(summary, tie[_LIST], colour, colour, weights)
        count += weights[_PLAIN] > 0
    beam, is_whole = _thinned(beam, count), count <= _BEAM and not passed.is_thinned[0]
    for place in range(1, len(tree.variables)):
        if len(beam.rows) and is_among(on_cycles, -1 - tree.variables[place]):
            beam, was_whole = _extended(summary, passed, place, _ties(tree, place), beam)
            is_whole &= was_whole
    matches = expected = aligned = 1e-300
    for weights in beam.weights:
        matches, expected = matches + weights[_PLAIN], expected + weights[_PLAIN] * weights[_MATCHES]
        aligned += weights[_ALIGNED] * weights[_MATCHES]
    return Closure(len(beam.rows), is_whole, math.log(matches), math.log(expected), math.log(aligned))
