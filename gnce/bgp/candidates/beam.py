"""An unbiased estimate of a core's count, which follows an order breadth first.

As in a run of the probe, a step's entries are the distinct contexts that its parent's rows give it. Here each entry
lists all the values that fit it, and only then are they thinned, in proportion to their promise: the solutions that
`outlook` allows them. So a draw is never spent on a value that closes no cycle. A beam that never thins is exact.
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

# MERGED: For one order, an upper bound on what each value leads to. It guides the beam's draws, and bounds the count.
#
# A variable b with k edges back to bound variables needs a value in all of their k lists. By Hölder's inequality,
#
#     sum of ahead(j) over the j in all k lists  <=  product over the lists of (sum of ahead(j) over the list)^(1 / k)
#
# Each factor is a message to one value of one bound variable, and ahead(j) is j's weight times the messages to it. With
# k = 1 everywhere this counts a tree exactly. It is the weighted mini-bucket bound of Liu and Ihler (ICML 2011).

_ROUNDING = 1 + 1e-9


class Outlook(NamedTuple):
    weights: Array
    """float64 (values,)."""
    ahead: Array
    """float64 (values,)."""
    messages: Array
    """float64 (lists,)."""
    bound: float


@loop
def _pass_messages(core: Core, steps: Array, ahead: Array, messages: Array) -> float:
    """Returns the bound, which is infinite if any sum on the way was capped."""
    largest = 0.0
    for number in range(len(steps) - 1, 0, -1):
        variable, back = steps[number, VARIABLE], steps[number, BACK]
        own, lists = ahead[core.firsts[variable] :], set_size(back)
        while back:
            end = far_end(core, lowest(back), variable)
            back &= back - 1
            for value in range(value_count(core, core.ends[end])):
                (start, stop), total = neighbour_range(core, end, value), 0.0
                for row in range(start, stop):
                    total += own[np.uint64(core.neighbours[np.uint64(row)])]
                largest, place = max(largest, total), core.firsts[core.ends[end]] + value
                message = total if lists == 1 else math.sqrt(total) if lists == 2 else total ** (1 / lists)
                messages[core.lists[end] + value], ahead[place] = message, capped(ahead[place] * capped(message))
    total, root = 0.0, steps[0, VARIABLE]
    for place in range(core.firsts[root], core.firsts[root + 1]):
        total += ahead[place]
    return total * _ROUNDING if max(largest, total) < CEILING else np.inf


@kernel
def look_ahead(core: Core, steps: Array, weights_of_candidates: Array) -> Outlook:
    weights, messages = np.empty(len(core.candidates)), np.empty(len(core.starts))
    for value, candidate in enumerate(core.candidates):
        weights[value] = weights_of_candidates[candidate]
    ahead = weights.copy()
    return Outlook(weights, ahead, messages, _pass_messages(core, steps, ahead, messages))


_LONG_LIST = 32  # Values. A list is cut to these plus its share of as many for each row of the budget.
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D
_ENTRY, _VALUE = range(2)  # The columns of `links`.
_WEIGHT, _PROMISE, _LEFT_OUT = range(3)  # The columns of `rows`. The weight becomes the row's count.
_COUNT, _BEFORE, _AFTER = range(3)  # The columns of `entries`: its count, and its promise before and after the step.
_ENTRIES, _ROWS, _DRAWN = range(3)  # The columns of `sizes`.


class _Beam(NamedTuple):
    """A step keeps at most `room` rows. Those that it lists before thinning are in the arrays named `listed`."""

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
    listed_promises: Array
    table: Array
    """int32 (4 * room,): a hash table for merging equal entries."""
    work: Array
    """int64 (1,)."""


@loop
def _gather_entries(steps: Array, step: int, beam: _Beam) -> None:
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
        entries[entry, _BEFORE] += beam.rows[parent, row, _PROMISE]
    beam.sizes[step, _ENTRIES] = count
    beam.work[0] += PARTIAL_MATCH * rows // 2


@loop
def _list_values(core: Core, outlook: Outlook, step: Array, number: int, beam: _Beam, random: Array) -> int:
    """List the values that fit each entry, and return their number. Those of a last step are summed instead.

    Of a very long list, only evenly spaced values are taken. Until the thinning, _COUNT holds their spacing.
    """
    variable, entries, count = step[VARIABLE], beam.entries[number], 0
    weights, ahead = outlook.weights[core.firsts[variable] :], outlook.ahead[core.firsts[variable] :]
    longest = _LONG_LIST + _LONG_LIST * beam.rows.shape[1] // max(beam.sizes[number, _ENTRIES], 1)
    for entry in range(beam.sizes[number, _ENTRIES]):
        bindings, back, promise = beam.bindings[number, entry], step[BACK], entries[entry, _BEFORE]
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
            promise, back = promise / outlook.messages[core.lists[end] + bindings[core.ends[end]]], back & (back - 1)
        total = 0.0
        for place in range(size):
            value = np.uint32(values[place])
            total += weights[value]
            beam.listed_entries[count + place] = entry
            beam.listed_promises[count + place] = capped(promise * stride * ahead[value])
        is_last = step[CHILD] == NONE
        entries[entry, _COUNT] = capped(total * stride) if is_last else stride
        entries[entry, _AFTER] = capped(promise * stride * total) if is_last else 0.0
        count += 0 if is_last else size
    return count


@inline
def _threshold(promises: Array, budget: int) -> float:
    """The promise from which a value is certain, so that the chances min(promise / it, 1) sum to at most the budget."""
    threshold = np.inf
    for _ in range(6):
        certain, rest = 0, 0.0
        for promise in promises:
            certain += promise >= threshold
            rest += promise if promise < threshold else 0.0
        if certain >= budget or rest == 0 or rest > 0.9 * threshold * (budget - certain):
            break
        threshold = rest / (budget - certain)
    return threshold


@loop
def _thin(weights: Array, number: int, listed: int, beam: _Beam, random: Array) -> None:
    """Make rows of the listed values: of all if they fit, or else by systematic sampling."""
    links, rows, promises, kept = beam.links[number], beam.rows[number], beam.listed_promises[:listed], 0
    threshold, carry = 0.0, uniform(random)
    if listed >= len(rows):
        least = 1e-300
        for promise in promises:
            least = max(least, promise * 1e-30)
        for place in range(listed):
            promises[place] = max(promises[place], least)
        threshold = _threshold(promises, len(rows) - 2)
        beam.sizes[number, _DRAWN] += listed
    for place in range(listed):
        chance = promises[place] / threshold if promises[place] < threshold else 1.0
        carry += chance
        if carry >= 1:
            carry -= 1
            entry, value = beam.listed_entries[place], beam.listed_values[place]
            links[kept, _ENTRY], links[kept, _VALUE] = entry, value
            stride = beam.entries[number, np.uint32(entry), _COUNT]
            rows[kept, _WEIGHT] = capped(weights[np.uint32(value)] * stride / chance)
            rows[kept, _PROMISE], rows[kept, _LEFT_OUT] = max(promises[place], threshold), 1 - chance / stride
            kept += 1
    beam.sizes[number, _ROWS] = kept
    beam.work[0] += NEIGHBOUR * listed


@loop
def _finish(steps: Array, step: int, beam: _Beam) -> None:
    """Sum a step's rows into its entries, and multiply the parent's rows by those."""
    entries, parent = beam.entries[step], steps[step, PARENT]
    if steps[step, CHILD] != NONE:
        entries[: beam.sizes[step, _ENTRIES], _COUNT] = 0.0
    for row in range(beam.sizes[step, _ROWS]):
        entry = np.uint32(beam.links[step, row, _ENTRY])
        entries[entry, _COUNT] += beam.rows[step, row, _WEIGHT]
        entries[entry, _AFTER] += beam.rows[step, row, _PROMISE]
    for number in range(beam.sizes[parent, _ROWS] if step else 0):
        row = beam.rows[parent, number]
        if row[_WEIGHT] > 0:
            entry = np.uint32(beam.asked[step, number])
            row[_WEIGHT] = capped(row[_WEIGHT] * entries[entry, _COUNT])
            row[_PROMISE] *= capped(entries[entry, _AFTER] / max(entries[entry, _BEFORE], 1e-300))


@loop
def _relative_variance(steps: Array, beam: _Beam) -> float:
    """As in `probe.variance`, where every drawn row was expected to add the same. The shares overwrite the weights."""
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
def _sweep(core: Core, outlook: Outlook, steps: Array, beam: _Beam, random: Array) -> Outcome:
    step, root, sampled_steps, log_thinning = 0, steps[0, VARIABLE], 0, 0.0
    beam.sizes[0, _ENTRIES], beam.entries[0, 0, _COUNT], beam.entries[0, 0, _AFTER] = 1, 1.0, 0.0
    listed = value_count(core, root)
    for value in range(listed):
        beam.listed_values[value], beam.listed_entries[value] = value, 0
        beam.listed_promises[value] = outlook.ahead[core.firsts[root] + value]
    while True:
        _thin(outlook.weights[core.firsts[steps[step, VARIABLE]] :], step, listed, beam, random)
        if beam.sizes[step, _DRAWN]:
            sampled_steps += 1
            log_thinning += math.log(max(beam.sizes[step, _DRAWN] / beam.rows.shape[1], 1.0))
        following = steps[step, CHILD]
        while following == NONE:
            _finish(steps, step, beam)
            if step == 0:
                estimate = capped(beam.entries[0, 0, _COUNT])
                variance = 0.0 if not sampled_steps else _relative_variance(steps, beam) if estimate else np.inf
                return Outcome(estimate, variance, sampled_steps, log_thinning, beam.work[0])
            following, step = steps[step, SIBLING], steps[step, PARENT]
        step = following
        _gather_entries(steps, step, beam)
        listed = _list_values(core, outlook, steps[step], step, beam, random)


@kernel
def sweep(core: Core, outlook: Outlook, steps: Array, budget: int, random: Array) -> Outcome:
    """`budget` is the most rows that a step keeps."""
    room, count = budget + 2, len(steps)
    listed = 2 * _LONG_LIST * room + len(core.candidates)
    beam = _Beam(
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
    )
    return _sweep(core, outlook, steps, beam, random)
