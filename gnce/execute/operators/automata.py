"""A repeated property path as an automaton, and the search for the nodes that it reaches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.index.orders import FREE, OPS, SPO, Index, as_index, find, prefetch_offsets, second_at, term_count, third_at
from gnce.jit.compiling import inline, kernel, loop
from gnce.logical_plan.lowering import negated_directions
from gnce.numeric import Array
from gnce.sparql.algebra import Alternatives, Chain, Inverse, NegatedSet, PropertyPath, Repetition

SOURCE, TARGET, ORDER, PREDICATE, FIRST_EXCLUDED, LAST_EXCLUDED = range(6)
"""A transition's columns. ORDER is SPO, OPS or STAY. With a PREDICATE of FREE, it takes any but the excluded ones."""
STAY = -1
_START, _ACCEPT = 0, 1
_STATE_BITS = 24
"""The low bits of a queued pair, which hold its state. More allow larger automata, and leave fewer for the node."""
_STATE_MASK = (1 << _STATE_BITS) - 1
_AHEAD = 8
"""How far ahead memory is prefetched. More hides a longer wait, and wastes more on a short search."""
_MULTIPLIER = 0x2545F4914F6CDD1D  # For multiplicative hashing.


class Automaton(NamedTuple):
    transitions: Array
    """int64 (transitions, 6), ascending by SOURCE."""
    firsts: Array
    """int64 (states + 1): each state's first transition."""
    excluded: Array
    start: int
    """The state in which a search begins."""

    def first_steps(self) -> tuple[list[list[int]], bool]:
        """The transitions with which a path can begin, and whether it can also be empty."""
        steps, states, seen = [], [self.start], {self.start}
        for state in states:
            for transition in self.transitions[self.firsts[state] : self.firsts[state + 1]].tolist():
                if transition[ORDER] != STAY:
                    steps.append(transition)
                elif transition[TARGET] not in seen:
                    seen.add(transition[TARGET])
                    states.append(transition[TARGET])
        return steps, _ACCEPT in seen


class _Builder:
    def __init__(self, id_of: Callable[[str], int]) -> None:
        self.transitions: list[tuple[int, ...]] = []
        self.excluded: list[int] = []
        self.states, self._id_of = 2, id_of

    def _new_state(self) -> int:
        self.states += 1
        return self.states - 1

    def stay(self, source: int, target: int) -> None:
        self.transitions.append((source, target, STAY, FREE, 0, 0))

    def add(self, path: PropertyPath, source: int, target: int, is_reversed: bool) -> None:
        """Thompson's construction. No transition is added into `source` or out of `target`."""
        match path:
            case str():
                self.transitions.append((source, target, OPS if is_reversed else SPO, self._id_of(path), 0, 0))
            case Inverse():
                self.add(path.path, source, target, not is_reversed)
            case Alternatives():
                for inner in path.paths:
                    self.add(inner, source, target, is_reversed)
            case Chain():
                stops = [source, *(self._new_state() for _ in path.steps[1:]), target]
                for place, step in enumerate(path.steps[::-1] if is_reversed else path.steps):
                    self.add(step, stops[place], stops[place + 1], is_reversed)
            case Repetition():
                first, last = self._new_state(), self._new_state()
                self.add(path.path, first, last, is_reversed)
                self.stay(source, first)
                self.stay(last, target)
                if path.modifier != "?":
                    self.stay(last, first)
                if path.modifier != "+":
                    self.stay(source, target)
            case NegatedSet():
                for predicates, is_backward in negated_directions(path):
                    first = len(self.excluded)
                    self.excluded += map(self._id_of, predicates)
                    order = OPS if is_backward != is_reversed else SPO
                    self.transitions.append((source, target, order, FREE, first, len(self.excluded)))


def build_automaton(path: Repetition, is_reversed: bool, id_of: Callable[[str], int]) -> Automaton:
    """The outermost repetition needs no state of its own, which halves the search for p* and p+."""
    builder = _Builder(id_of)
    if path.modifier != "*":
        builder.add(path.path, _START, _ACCEPT, is_reversed)
    if path.modifier == "?":
        builder.stay(_START, _ACCEPT)
    else:
        builder.add(path.path, _ACCEPT, _ACCEPT, is_reversed)
    transitions = np.array(sorted(builder.transitions), np.int64)
    firsts = transitions[:, SOURCE].searchsorted(np.arange(builder.states + 1))
    return Automaton(
        transitions, firsts, np.array(builder.excluded, np.int64), _ACCEPT if path.modifier == "*" else _START
    )


@inline
def _insert(slots: Array, queue: Array, first: int, place: int) -> bool:
    """Put queue[place] in the set of queue[first:place], unless it is there. An older search's slots count as free."""
    slot = (queue[place] * _MULTIPLIER >> 32) & (len(slots) - 1)
    while slots[slot] >= first:
        if queue[slots[slot]] == queue[place]:
            return False
        slot = (slot + 1) & (len(slots) - 1)
    slots[slot] = place
    return True


@inline
def _moves(index: Index, order: int, predicate: int, node: int) -> tuple[int, int]:
    """The rows of the index that a transition can follow. One that stays has a single move."""
    if order == STAY:
        return 0, 1
    if max(node, predicate) >= term_count(index):
        return 0, 0
    return find(index, node if order == SPO else FREE, predicate, FREE if order == SPO else node)


class _Search(NamedTuple):
    queue: Array
    """int64: each pair that was reached, as node << _STATE_BITS | state. The starts' pairs lie end to end."""
    slots: Array
    """int64, a power of two long: a hash set of the current start's places in the queue."""
    sizes: Array
    """int64 (starts,)."""
    state: Array
    """int64 (6,): the columns below."""


# The starts that are done, and those of them that were cut off; where the current one's pairs begin, and the next to
# expand; the end of all; and the work.
_DONE, _CUT, _FIRST, _HEAD, _TAIL, _WORK = range(6)

Limits = tuple[int, int, int]
"""The work after which no start is begun; that at which a search ends where it is; and the most pairs of a start."""


@loop
def _go_on(index: Index, automaton: Automaton, starts: Array, limits: Limits, search: _Search) -> int:
    """Do the work of `search` until it ends, and return 0; or until a pair's moves do not fit, and return those."""
    (queue, slots, sizes, state), transitions = search, automaton.transitions
    done, first, head, tail, work = state[_DONE], state[_FIRST], state[_HEAD], state[_TAIL], state[_WORK]
    enough, limit, most_pairs = limits
    wanted, first_order = 0, max(transitions[0, ORDER], 0)
    while not wanted and (first < tail or (done < len(starts) and work <= min(enough, limit))):
        if first == tail:
            queue[tail] = starts[done] << _STATE_BITS | automaton.start
            _insert(slots, queue, first, tail)
            tail += 1
            prefetch_offsets(index, first_order, starts[min(done + _AHEAD, len(starts) - 1)])
        while not wanted and head < tail and work <= limit and tail - first <= most_pairs:
            node, own = queue[head] >> _STATE_BITS, queue[head] & _STATE_MASK
            prefetch_offsets(index, first_order, queue[min(head + _AHEAD, tail - 1)] >> _STATE_BITS)
            for step in range(automaton.firsts[own], automaton.firsts[own + 1]):
                order, target = transitions[step, ORDER], transitions[step, TARGET]
                start, end = _moves(index, order, transitions[step, PREDICATE], node)
                end = min(end, start + min(max(limit - work, 0), most_pairs) + 1)
                if tail + end - start + 2 > len(queue) or 2 * (tail - first + end - start) > len(slots):
                    wanted = end - start + 2  # The pair is expanded again, which adds nothing twice.
                    break
                work += 1 + end - start
                for row in range(start, end):
                    is_allowed = True
                    for place in range(transitions[step, FIRST_EXCLUDED], transitions[step, LAST_EXCLUDED]):
                        is_allowed &= automaton.excluded[place] != second_at(index, row)
                    queue[tail] = (node if order == STAY else third_at(index, row)) << _STATE_BITS | target
                    tail += is_allowed and _insert(slots, queue, first, tail)
            head += wanted == 0
        if not wanted:
            for place in range(first, tail):
                sizes[done] += queue[place] & _STATE_MASK == _ACCEPT
            state[_CUT] += head < tail
            done, first, head, work = done + 1, tail, tail, work + 1
            wanted = 2 if tail + 2 > len(queue) else 0
    state[_DONE], state[_FIRST], state[_HEAD], state[_TAIL], state[_WORK] = done, first, head, tail, work
    return wanted


@kernel
def search(
    arrays: tuple[Array, ...], automaton: Automaton, starts: Array, limits: Limits, as_one: bool
) -> tuple[Array, Array, int, int]:
    """Breadth first from each start in turn, over pairs of a node and a state. Returns (ends, sizes, work, cut).

    Start i reaches sizes[i] distinct nodes in the accepting state, which `ends` lists end to end. `sizes` covers only
    the starts that were begun, and `cut` of those may lack some nodes, because of the `limits`. Work counts the starts,
    lookups and triples followed. `arrays` are an Index's. With `as_one`, all starts together are one start.
    """
    seeds = len(starts) if as_one else 0
    queue, slots = np.empty(256 + 2 * seeds, np.int64), np.full(512 << int(np.log2(1 + seeds / 64)), -1, np.int64)
    state = np.zeros(_WORK + 1, np.int64)
    for seed in range(seeds):
        queue[state[_TAIL]] = starts[seed] << _STATE_BITS | automaton.start
        state[_TAIL] += _insert(slots, queue, 0, state[_TAIL])
    starts = starts[: 1 if as_one else len(starts)]
    sizes = np.zeros(len(starts), np.int64)
    while True:
        wanted = _go_on(as_index(arrays), automaton, starts, limits, _Search(queue, slots, sizes, state))
        first, tail = state[_FIRST], state[_TAIL]
        if not wanted:
            break
        if tail + wanted > len(queue):
            queue = np.concatenate((queue, np.empty(len(queue) + wanted, np.int64)))
        if 2 * (tail - first + wanted) > len(slots):
            slots = np.full(len(slots) << (1 + int(np.log2(2 * (tail - first + wanted) / len(slots)))), -1)
            for place in range(first, tail):
                _insert(slots, queue, first, place)
    ends, count = np.empty(tail, np.int32), 0
    for pair in queue[:tail]:
        ends[count] = pair >> _STATE_BITS
        count += pair & _STATE_MASK == _ACCEPT
    return ends[:count], sizes[: state[_DONE]], state[_WORK], state[_CUT]
