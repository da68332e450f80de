"""Join orders, and random walks along them, for the samplers."""

import numpy as np

from gnce.index.hashing import below
from gnce.index.orders import FREE, OBJECT, PREDICATE, SUBJECT, Index, find, resolve, term_at
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import Array

_ORDERS_A_PATTERN = 4
"""More orders may hold a better one, but leave each too few trial walks for any to be chosen."""


@inline
def relation_size(index: Index, predicate: int) -> int:
    """Return the number of triples with a predicate, or of all triples for a variable."""
    start, end = find(index, FREE, as_int64(predicate), FREE)
    return end - start


@loop
def relation_sizes(index: Index, patterns: Array) -> int:
    """Return the sum of `relation_size` over the patterns' predicates. The samplers' budgets are a share of it."""
    total = 0
    for pattern in range(len(patterns)):
        total += relation_size(index, patterns[pattern, PREDICATE])
    return total


@inline
def has_variable_predicate(patterns: Array) -> bool:
    """Return whether any pattern has a variable as its predicate."""
    found = False
    for pattern in range(len(patterns)):
        found |= patterns[pattern, PREDICATE] < 0
    return found


@inline
def share_a_variable(patterns: Array, first: int, second: int) -> bool:
    """Return whether the patterns numbered `first` and `second` have a variable in common."""
    found = False
    for position in range(3):
        for other in range(3):
            found |= patterns[first, position] < 0 and patterns[first, position] == patterns[second, other]
    return found


@kernel
def join_orders(patterns: Array, most: int, random: Array) -> Array:
    """Return int64 (orders, patterns): distinct random orders in which each pattern joins an earlier one.

    It draws at most `most` orders and _ORDERS_A_PATTERN for each pattern, and the patterns take turns to be first.
    """
    size, found = len(patterns), 0
    orders = np.empty((min(most, _ORDERS_A_PATTERN * size), size), np.int64)
    is_open, is_joined = np.empty(size, np.bool_), np.empty(size, np.bool_)
    for attempt in range(len(orders)):
        is_open[:], is_joined[:] = False, False
        chosen = attempt % size
        for step in range(size):
            orders[found, step], is_joined[chosen], seen = chosen, True, 0
            for pattern in range(size):
                is_open[pattern] |= share_a_variable(patterns, pattern, orders[found, step])
                if is_open[pattern] and not is_joined[pattern]:
                    seen += 1
                    chosen = pattern if below(random, seen) == 0 else chosen
        is_new = True
        for earlier in range(found):
            differs = False
            for step in range(size):
                differs |= orders[earlier, step] != orders[found, step]
            is_new &= differs
        if is_new:
            found += 1
    return orders[:found]


@inline
def take_row(index: Index, atoms: Array, row: int, looked_up: tuple[int, int, int], bindings: Array) -> bool:
    """Bind a pattern's free variables to a row of the index, which a `find` of the three terms `looked_up` gave.

    Returns False if, at a position that the lookup left FREE, the row disagrees with a constant or a binding.
    """
    for position in range(3):
        if looked_up[position] == FREE:
            term, wanted = term_at(index, row, position), resolve(atoms[position], bindings)
            if wanted == FREE:
                bindings[-1 - atoms[position]] = term
            elif wanted != term:
                return False
    return True


@loop
def wander(index: Index, patterns: Array, order: Array, bindings: Array, random: Array) -> tuple[float, int]:
    """Take one random walk along the patterns in `order`, and return its value and its number of lookups.

    The value is the product of the sizes of the ranges drawn from, which is 1 / the walk's probability, or 0 if the
    walk fails. A constant subject or object is checked after the draw, and does not narrow the range. `bindings` is
    overwritten.
    """
    bindings[:], value = FREE, 1.0
    for step in range(len(order)):
        atoms = patterns[order[step]]
        subject = resolve(atoms[SUBJECT], bindings) if atoms[SUBJECT] < 0 else FREE
        target = resolve(atoms[OBJECT], bindings) if atoms[OBJECT] < 0 and subject == FREE else FREE
        predicate = resolve(atoms[PREDICATE], bindings)
        start, end = find(index, subject, predicate, target)
        row = start + below(random, end - start)
        if start == end or not take_row(index, atoms, row, (subject, predicate, target), bindings):
            return 0.0, step + 1
        value *= end - start
    return value, len(order)
