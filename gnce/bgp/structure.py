"""The structure of a query: which patterns share variables, its connected parts and its cycles.

A set of patterns is an int64, with bit i set for pattern i.
"""

import numpy as np

from gnce.index.orders import OBJECT, PREDICATE, SUBJECT
from gnce.jit.compiling import inline, kernel, loop
from gnce.jit.intrinsics import trailing_zeros
from gnce.numeric import Array


@inline
def lowest(patterns: int) -> int:
    """Return the smallest member of a set, which must not be empty."""
    return trailing_zeros(patterns)


@inline
def set_size(members: int) -> int:
    """Return the number of members of a set, which is its number of set bits."""
    count = 0
    while members:
        count, members = count + 1, members & (members - 1)
    return count


@inline
def first_patterns(count: int) -> int:
    """Return the set of the patterns 0 to count - 1."""
    return -1 if count == 64 else (1 << count) - 1


@inline
def is_single(patterns: int) -> bool:
    """Return whether a set has exactly one member."""
    return patterns != 0 and patterns & (patterns - 1) == 0


@inline
def variable_count(patterns: Array) -> int:
    """Return the highest variable number plus 1, which is the number of variables if none is skipped."""
    count = 0
    for pattern in range(len(patterns)):
        count = max(count, -patterns[pattern, SUBJECT], -patterns[pattern, PREDICATE], -patterns[pattern, OBJECT])
    return count


@inline
def is_repeated(patterns: Array, pattern: int, position: int) -> bool:
    """Return whether the atom at a position of a pattern also stands at another position of that pattern."""
    atom = patterns[pattern, position]
    return atom == patterns[pattern, (position + 1) % 3] or atom == patterns[pattern, (position + 2) % 3]


@inline
def position_of(patterns: Array, pattern: int, atom: int) -> int:
    """Return where a pattern holds an atom, which it must. If it repeats, SUBJECT goes first and then OBJECT."""
    return SUBJECT if patterns[pattern, SUBJECT] == atom else OBJECT if patterns[pattern, OBJECT] == atom else PREDICATE


@kernel
def patterns_by_variable(patterns: Array) -> Array:
    """Return int64 (variables,): the set of patterns in which each variable occurs."""
    uses = np.zeros(variable_count(patterns), np.int64)
    for pattern in range(len(patterns)):
        for position in range(3):
            if patterns[pattern, position] < 0:
                uses[-1 - patterns[pattern, position]] |= 1 << pattern
    return uses


@kernel
def patterns_by_join_variable(patterns: Array) -> Array:
    """Return `patterns_by_variable`, but with an empty set for each variable that occurs only once."""
    uses = patterns_by_variable(patterns)
    for variable in range(len(uses)):
        if is_single(uses[variable]):
            pattern = lowest(uses[variable])
            if not is_repeated(patterns, pattern, position_of(patterns, pattern, -1 - variable)):
                uses[variable] = 0
    return uses


@loop
def component_of(uses: Array, among: int) -> int:
    """Return the patterns of the set `among` that shared variables connect to its first pattern.

    A variable whose set in `uses` is empty connects nothing, which is how callers leave out bound variables.
    """
    component, previous = among & -among, 0
    while component != previous:
        previous = component
        for variable in range(len(uses)):
            if uses[variable] & component:
                component |= uses[variable] & among
    return component


@kernel
def select(patterns: Array, chosen: int) -> Array:
    """Return the patterns of the set `chosen` as a query of their own, with variables renumbered as they appear."""
    renamed = np.zeros(variable_count(patterns), np.int32)
    result = np.empty((len(patterns), 3), np.int32)
    size = variables = 0
    while chosen:
        for position in range(3):
            atom = patterns[lowest(chosen), position]
            if atom < 0:
                if renamed[-1 - atom] == 0:
                    variables += 1
                    renamed[-1 - atom] = -variables
                atom = renamed[-1 - atom]
            result[size, position] = atom
        size += 1
        chosen &= chosen - 1
    return result[:size]


@kernel
def is_plain(patterns: Array) -> bool:
    """Return whether no variable repeats within a pattern, and no variable predicate occurs in another pattern."""
    uses = patterns_by_variable(patterns)
    for pattern in range(len(patterns)):
        predicate = patterns[pattern, PREDICATE]
        if predicate < 0 and not is_single(uses[-1 - predicate]):
            return False
        for position in range(3):
            if patterns[pattern, position] < 0 and is_repeated(patterns, pattern, position):
                return False
    return True


@loop
def cycle_count(patterns: Array) -> int:
    """Return the number of independent cycles of a connected query: links - (patterns + variables) + 1.

    A link joins a pattern to one of its distinct variables.
    """
    links = 0
    for pattern in range(len(patterns)):
        subject, predicate, target = patterns[pattern, SUBJECT], patterns[pattern, PREDICATE], patterns[pattern, OBJECT]
        if subject < 0:
            links += 1
        if predicate < 0 and predicate != subject:
            links += 1
        if target < 0 and target != subject and target != predicate:
            links += 1
    return links - len(patterns) - variable_count(patterns) + 1
