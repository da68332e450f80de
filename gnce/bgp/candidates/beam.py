"""An unbiased estimate of a core's count by a beam, and the mini-bucket bound that guides its draws.

A beam follows a binding order (see `orders`) breadth first. As in a run of the probe, a step's entries are the distinct
contexts that its parent's rows give it. Here each entry first lists all the values that fit it. Only then are they
subsampled, in proportion to their priority, which bounds the solutions that each leads to. So no draw is spent on a
value that closes no cycle. A beam that never subsamples is exact.

An argument `step` or `number` that is an integer is a step's row in `steps`.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.core import Core, far_end, keep_common, neighbour_range, shortest_list, value_count
from gnce.bgp.candidates.orders import BACK, CHILD, CONTEXT, MERGES, PARENT, SIBLING, VARIABLE
from gnce.bgp.outcomes import Outcome, capped
from gnce.bgp.structure import lowest, set_size
from gnce.bgp.work import NEIGHBOUR, PARTIAL_MATCH
from gnce.index.hashing import uniform
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import CEILING, Array

_ROUNDING = 1 + 1e-9
"""A wider margin than that of `bounds.rounded_up`, since this bound comes from roots and from sums of millions."""
_LONG_LIST = 32
"""An entry lists at most this many values, plus its share of as many for each row that the step keeps. More subsamples
fewer lists blindly, before priorities are known, and costs time and memory at hubs."""
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D

# The columns of `Beam.links`: a row's entry, and the value that it gives the step's variable.
_ENTRY, _VALUE = range(2)
# Of `Beam.rows`: the weight, which becomes the row's count; the priority; and 1 - its inclusion probability.
_WEIGHT, _PRIORITY, _LEFT_OUT = range(3)
# Of `Beam.entries`: the entry's count, and its priority before and after the step.
_COUNT, _BEFORE, _AFTER = range(3)
# Of `Beam.sizes`: the entries and the rows in use, and how many values took part in a draw.
_ENTRIES, _ROWS, _DRAWN = range(3)


class MiniBuckets(NamedTuple):
    """The mini-bucket bound of a core, for one binding order."""

    weights: Array
    """float64 (values,): each value's weight, which counts the solutions of the trees that hang from it."""
    potentials: Array
    """float64 (values,): each value's weight, times the messages to it."""
    messages: Array
    """float64 (lists,): the message that each neighbour list sends to the value that owns it."""
    bound: float
    """An upper bound on the count."""


class Beam(NamedTuple):
    """The arrays of one beam. A step keeps at most `room` rows.

    The arrays named `listed` hold the current step's values before they are subsampled, each with its entry and
    priority.
    """

    sizes: Array
    """int64 (steps, 3)."""
    bindings: Array
    """int32 (steps, room, variables): each entry's context."""
    entries: Array
    """float64 (steps, room, 3)."""
    links: Array
    """int32 (steps, room, 2)."""
    rows: Array
    """float64 (steps, room, 3)."""
    asked: Array
    """int32 (steps, room): the entry that each of the parent's rows leads to."""
    listed_values: Array
    listed_entries: Array
    listed_priorities: Array
    table: Array
    """int32 (4 * room,): a hash table for merging equal entries."""
    work: Array
    """int64 (1,)."""
    lists_leaves: bool
    """Whether a step with no child lists its values too, so that whole solutions can be drawn afterwards."""


@loop
def _pass_messages(core: Core, steps: Array, potentials: Array, messages: Array) -> float:
    """Pass the messages of `mini_bucket_bound` from the last step to the first, and return the bound.

    `potentials` starts as the weights, and is multiplied in place. `messages` is filled in. The bound is infinite if
    any sum on the way reached CEILING.
    """
    largest = 0.0
    for number in range(len(steps) - 1, 0, -1):
        variable, back = steps[number, VARIABLE], steps[number, BACK]
        own, lists = potentials[core.firsts[variable] :], set_size(back)
        while back:
            end = far_end(core, lowest(back), variable)
            back &= back - 1
            for value in range(value_count(core, core.ends[end])):
                (start, stop), total = neighbour_range(core, end, value), 0.0
                for row in range(start, stop):
                    total += own[np.uint64(core.neighbours[np.uint64(row)])]
                largest, place = max(largest, total), core.firsts[core.ends[end]] + value
                message = total if lists == 1 else math.sqrt(total) if lists == 2 else total ** (1 / lists)
                messages[core.lists[end] + value], potentials[place] = (
                    message,
                    capped(potentials[place] * capped(message)),
                )
    total, root = 0.0, steps[0, VARIABLE]
    for place in range(core.firsts[root], core.firsts[root + 1]):
        total += potentials[place]
    return total * _ROUNDING if max(largest, total) < CEILING else np.inf


@kernel
def mini_bucket_bound(core: Core, steps: Array, weights_of_candidates: Array) -> MiniBuckets:
    """Return the weighted mini-bucket bound (Liu and Ihler, ICML 2011) of a core, for the binding order `steps`.

    A variable with k edges back to bound variables needs a value that is in all their k lists. By Hölder's inequality,

        sum of potential(j) over the j in all k lists <= product over the lists of (sum of potential(j) in it)^(1 / k)

    Each factor on the right is a message to one value of one bound variable, and potential(j) is j's weight times the
    messages to it. The bound is the sum of the root's potentials. `weights_of_candidates` is `Workspace.weights`.
    """
    weights, messages = np.empty(len(core.candidates)), np.empty(len(core.starts))
    for value, candidate in enumerate(core.candidates):
        weights[value] = weights_of_candidates[candidate]
    potentials = weights.copy()
    return MiniBuckets(weights, potentials, messages, _pass_messages(core, steps, potentials, messages))


@loop
def _gather_entries(steps: Array, step: int, beam: Beam) -> None:
    """Make an entry of each distinct context that the parent's rows give a step, skipping rows of weight 0.

    Fills in the step's `bindings` and `asked`, and each entry's _BEFORE: the sum of the priorities of the rows that
    lead to it.
    """
    parent, context, count = steps[step, PARENT], steps[step, CONTEXT], 0
    variable, rows, bits = steps[parent, VARIABLE], beam.sizes[parent, _ROWS], 2
    while 1 << bits < 2 * rows:
        bits += 1
    table, bindings, entries = beam.table[: 1 << bits], beam.bindings[step], beam.entries[step]
    table[:] = NONE
    for row in range(rows):
        if beam.rows[parent, row, _WEIGHT] == 0:
            continue
        source, own = beam.bindings[parent, np.uint32(beam.links[parent, row, _ENTRY])], bindings[count]
        source[variable], code, rest = beam.links[parent, row, _VALUE], 0, context
        while rest:
            own[lowest(rest)] = source[lowest(rest)]
            code, rest = (code + source[lowest(rest)]) * _HASH_MULTIPLIER, rest & (rest - 1)
        entry, slot = count, code >> (64 - bits) & (len(table) - 1)
        while steps[step, MERGES] and table[slot] != NONE and entry == count:
            rest = context
            while rest and bindings[table[slot], lowest(rest)] == own[lowest(rest)]:
                rest &= rest - 1
            entry, slot = count if rest else table[slot], (slot + 1) & (len(table) - 1)
        if entry == count:
            table[slot], entries[count, _BEFORE] = count, 0.0
            count += 1
        beam.asked[step, row] = entry
        entries[entry, _BEFORE] += beam.rows[parent, row, _PRIORITY]
    beam.sizes[step, _ENTRIES] = count
    beam.work[0] += PARTIAL_MATCH * rows // 2


@loop
def _list_values(core: Core, buckets: MiniBuckets, step: Array, number: int, beam: Beam, random: Array) -> int:
    """List the values that fit all of each entry's edges to bound variables, and return how many were listed.

        priority(value) = the entry's _BEFORE / product of the messages of those edges * stride * potential(value)

    Of a very long list, only every stride-th value is taken, and the entry's _COUNT holds the stride until
    `_subsample`. Unless the beam `lists_leaves`, a step with no child lists nothing: the weights are summed into _COUNT
    at once. `step` is steps[number].
    """
    variable, entries, count = step[VARIABLE], beam.entries[number], 0
    weights, potentials = buckets.weights[core.firsts[variable] :], buckets.potentials[core.firsts[variable] :]
    longest = _LONG_LIST + _LONG_LIST * beam.rows.shape[1] // max(beam.sizes[number, _ENTRIES], 1)
    for entry in range(beam.sizes[number, _ENTRIES]):
        bindings, back, priority = beam.bindings[number, entry], step[BACK], entries[entry, _BEFORE]
        driver, start, stop = shortest_list(core, variable, back, bindings)
        values, size, stride = beam.listed_values[count:], stop - start, 1
        if size > longest:
            stride = (size + longest - 1) // longest
            start += int(uniform(random) * stride)
            size = (stop - start + stride - 1) // stride
            beam.sizes[number, _DRAWN] += size
        for place in range(size):
            values[place] = core.neighbours[np.uint64(start + place * stride)]
        size, work = keep_common(core, variable, back & ~(1 << driver), bindings, values[:size])
        beam.work[0] += PARTIAL_MATCH + work
        while back and size:
            end = far_end(core, lowest(back), variable)
            priority, back = priority / buckets.messages[core.lists[end] + bindings[core.ends[end]]], back & (back - 1)
        total = 0.0
        for place in range(size):
            value = np.uint32(values[place])
            total += weights[value]
            beam.listed_entries[count + place] = entry
            beam.listed_priorities[count + place] = capped(priority * stride * potentials[value])
        is_last = step[CHILD] == NONE and not beam.lists_leaves
        entries[entry, _COUNT] = capped(total * stride) if is_last else stride
        entries[entry, _AFTER] = capped(priority * stride * total) if is_last else 0.0
        count += 0 if is_last else size
    return count


@inline
def certain_from(priorities: Array, budget: int) -> float:
    """Return the priority t from which a value is kept for certain.

    The chances min(priority / t, 1) then sum to about `budget`, and never to more. It iterates

        t = (sum of the priorities below t) / (budget - the number of the other priorities)
    """
    threshold = np.inf
    for _ in range(6):
        certain, rest = 0, 0.0
        for priority in priorities:
            certain += priority >= threshold
            rest += priority if priority < threshold else 0.0
        if certain >= budget or rest == 0 or rest > 0.9 * threshold * (budget - certain):
            break
        threshold = rest / (budget - certain)
    return threshold


@loop
def _subsample(weights: Array, number: int, listed: int, beam: Beam, random: Array) -> None:
    """Turn the `listed` values into the rows of step `number`: all of them if they fit, or else a systematic sample.

        chance = min(priority / `certain_from`, 1)
        weight = the value's weight * its entry's stride / chance

    `weights` are those of the values of the step's variable.
    """
    links, rows, priorities, kept = beam.links[number], beam.rows[number], beam.listed_priorities[:listed], 0
    threshold, carry = 0.0, uniform(random)
    if listed >= len(rows):
        least = 1e-300
        for priority in priorities:
            least = max(least, priority * 1e-30)
        for place in range(listed):
            priorities[place] = max(priorities[place], least)
        threshold = certain_from(priorities, len(rows) - 2)
        beam.sizes[number, _DRAWN] += listed
    for place in range(listed):
        chance = priorities[place] / threshold if priorities[place] < threshold else 1.0
        carry += chance
        if carry >= 1:
            carry -= 1
            entry, value = beam.listed_entries[place], beam.listed_values[place]
            links[kept, _ENTRY], links[kept, _VALUE] = entry, value
            stride = beam.entries[number, np.uint32(entry), _COUNT]
            rows[kept, _WEIGHT] = capped(weights[np.uint32(value)] * stride / chance)
            rows[kept, _PRIORITY], rows[kept, _LEFT_OUT] = max(priorities[place], threshold), 1 - chance / stride
            kept += 1
    beam.sizes[number, _ROWS] = kept
    beam.work[0] += NEIGHBOUR * listed


@loop
def _finish(steps: Array, step: int, beam: Beam) -> None:
    """Sum a step's rows into its entries' counts, and multiply each of the parent's rows by its entry's count.

    The priorities of the parent's rows are scaled by _AFTER / _BEFORE, so that later siblings draw by what this step
    found.
    """
    entries, parent = beam.entries[step], steps[step, PARENT]
    if steps[step, CHILD] != NONE or beam.lists_leaves:
        entries[: beam.sizes[step, _ENTRIES], _COUNT] = 0.0
    for row in range(beam.sizes[step, _ROWS]):
        entry = np.uint32(beam.links[step, row, _ENTRY])
        entries[entry, _COUNT] += beam.rows[step, row, _WEIGHT]
        entries[entry, _AFTER] += beam.rows[step, row, _PRIORITY]
    for number in range(beam.sizes[parent, _ROWS] if step else 0):
        row = beam.rows[parent, number]
        if row[_WEIGHT] > 0:
            entry = np.uint32(beam.asked[step, number])
            row[_WEIGHT] = capped(row[_WEIGHT] * entries[entry, _COUNT])
            row[_PRIORITY] *= capped(entries[entry, _AFTER] / max(entries[entry, _BEFORE], 1e-300))


@loop
def _relative_variance(steps: Array, beam: Beam) -> float:
    """Return the variance of a finished beam's estimate, divided by the estimate's square.

    A row's share y is the fraction of the estimate that passes through it, and q is its _LEFT_OUT. Each step that drew
    adds

        sum(q * y^2) - sum(q * y)^2 / sum(q)  +  1 / ((1 + drawn hits) * (1 + hits))

    where a hit is a row with y > 0. This is a run's formula, with every drawn row expected to add the same. A last step
    that only strode through long lists adds 1 / the values taken. The shares overwrite _WEIGHT and _AFTER.
    """
    variance = 0.0
    beam.entries[0, 0, _AFTER] = 1.0
    for step in range(len(steps)):
        entries, parent = beam.entries[step], steps[step, PARENT]
        if step:
            entries[: beam.sizes[step, _ENTRIES], _AFTER] = 0.0
        for row in range(beam.sizes[parent, _ROWS] if step else 0):
            if beam.rows[parent, row, _WEIGHT] > 0:
                entries[beam.asked[step, row], _AFTER] += beam.rows[parent, row, _WEIGHT]
        left_out = shares = squares = 0.0
        hits = drawn_hits = 0
        for number in range(beam.sizes[step, _ROWS]):
            row, entry = beam.rows[step, number], entries[beam.links[step, number, _ENTRY]]
            share = row[_WEIGHT] = entry[_AFTER] * row[_WEIGHT] / entry[_COUNT] if row[_WEIGHT] > 0 else 0.0
            hits, drawn_hits = hits + (share > 0), drawn_hits + (share * row[_LEFT_OUT] > 0)
            left_out, shares = left_out + row[_LEFT_OUT], shares + row[_LEFT_OUT] * share
            squares += row[_LEFT_OUT] * share * share
        if left_out > 0:
            variance += max(squares - shares * shares / left_out, 0.0) + 1 / (1 + drawn_hits) / (1 + hits)
        elif beam.sizes[step, _DRAWN]:
            variance += 1 / beam.sizes[step, _DRAWN]
    return variance


@loop
def run_in(core: Core, buckets: MiniBuckets, steps: Array, beam: Beam, random: Array) -> Outcome:
    """Compute `run_beam` in arrays that are already allocated.

    The steps are visited parents first. Each gathers its entries, lists their values and subsamples them, and is
    finished once its children are. The estimate is the count of the root's only entry.
    """
    step, root, sampled_steps, log_subsampling = 0, steps[0, VARIABLE], 0, 0.0
    beam.sizes[0, _ENTRIES], beam.entries[0, 0, _COUNT], beam.entries[0, 0, _AFTER] = 1, 1.0, 0.0
    listed = value_count(core, root)
    for value in range(listed):
        beam.listed_values[value], beam.listed_entries[value] = value, 0
        beam.listed_priorities[value] = buckets.potentials[core.firsts[root] + value]
    while True:
        _subsample(buckets.weights[core.firsts[steps[step, VARIABLE]] :], step, listed, beam, random)
        if beam.sizes[step, _DRAWN]:
            sampled_steps += 1
            log_subsampling += math.log(max(beam.sizes[step, _DRAWN] / beam.rows.shape[1], 1.0))
        following = steps[step, CHILD]
        while following == NONE:
            _finish(steps, step, beam)
            if step == 0:
                estimate = capped(beam.entries[0, 0, _COUNT])
                variance = 0.0 if not sampled_steps else _relative_variance(steps, beam) if estimate else np.inf
                return Outcome(estimate, variance, sampled_steps, log_subsampling, beam.work[0])
            following, step = steps[step, SIBLING], steps[step, PARENT]
        step = following
        _gather_entries(steps, step, beam)
        listed = _list_values(core, buckets, steps[step], step, beam, random)


@kernel
def run_beam(core: Core, buckets: MiniBuckets, steps: Array, budget: int, random: Array) -> Outcome:
    """Return an unbiased estimate of a core's count, from a beam that keeps about `budget` rows at each step.

    `steps` is a binding order of the core, and `buckets` is its `mini_bucket_bound`.
    """
    return run_in(core, buckets, steps, new_beam(core, len(steps), budget, False), random)


@kernel
def new_beam(core: Core, count: int, budget: int, lists_leaves: bool) -> Beam:
    """Allocate the arrays of a beam with `count` steps, which keeps about `budget` rows at each."""
    room = budget + 2
    listed = 2 * _LONG_LIST * room + len(core.candidates)
    return Beam(
        np.zeros((count, 3), np.int64),
        np.empty((count, room, len(core.edges)), np.int32),
        np.empty((count, room, 3)),
        np.empty((count, room, 2), np.int32),
        np.empty((count, room, 3)),
        np.empty((count, room), np.int32),
        np.empty(listed, np.int32),
        np.empty(listed, np.int32),
        np.empty(listed),
        np.empty(4 * room, np.int32),
        np.zeros(1, np.int64),
        lists_leaves,
    )
