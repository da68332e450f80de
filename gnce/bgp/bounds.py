"""Upper bounds on a query's count, and the independence estimate, from its patterns' statistics."""

import math

import numpy as np

from gnce.bgp.structure import variable_count
from gnce.index.orders import FREE, OBJECT, PREDICATE, SUBJECT, Index, find, triple_count
from gnce.index.statistics import (
    ANY_PREDICATE,
    Degrees,
    Statistics,
    degree,
    distinct_nodes,
    is_known,
    is_new,
    max_degree,
    node_degree,
    occurrence_count,
    predicate_count,
    predicate_row,
    predicate_triples,
)
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import EXACT_BELOW, Array

# The columns of a pattern's profile. SIZE is its number of rows and MAX_SIZE an upper bound on that. They differ only
# with a new entity, where SIZE is the mean over all entities and MAX_SIZE is the maximum. The last two bound the rows
# that the pattern has for any one subject, and for any one object.
SIZE, MAX_SIZE, DISTINCT_SUBJECTS, DISTINCT_OBJECTS, MAX_PER_SUBJECT, MAX_PER_OBJECT = range(6)


@inline
def _known_size(index: Index, statistics: Statistics, degrees: Degrees, atoms: Array) -> float:
    """Return a pattern's number of rows, with any new entity taken as a variable.

    With an empty index it comes from the degrees, and is only an upper bound if both the subject and the object are
    terms.
    """
    subject = as_int64(atoms[SUBJECT]) if is_known(statistics, atoms[SUBJECT]) else FREE
    predicate = as_int64(atoms[PREDICATE]) if is_known(statistics, atoms[PREDICATE]) else FREE
    target = as_int64(atoms[OBJECT]) if is_known(statistics, atoms[OBJECT]) else FREE
    if triple_count(index):
        start, end = find(index, subject, predicate, target)
        return float(end - start)
    size = predicate_triples(statistics, predicate_row(statistics, predicate))
    for side, node in ((0, subject), (1, target)):
        if node != FREE and predicate != FREE:
            size = min(size, degree(degrees, side, node, predicate))
        elif node != FREE:
            size = min(size, node_degree(statistics, node, side))
    return min(size, 1.0) if min(subject, predicate, target) != FREE else size


@kernel
def profile_patterns(index: Index, statistics: Statistics, degrees: Degrees, patterns: Array) -> Array:
    """Return `profiles`, float64 (patterns, 6): each pattern's size, distinct values and largest degrees.

    Sizes come from the index or, where that is empty, from the degrees. The other columns are the predicate's
    statistics, capped by the size. A new entity is taken to be an average one: it divides the size by the number of
    distinct terms at its position.
    """
    profiles = np.empty((len(patterns), 6))
    predicates = float(predicate_count(statistics))
    for pattern in range(len(patterns)):
        atoms, profile = patterns[pattern], profiles[pattern]
        row = predicate_row(statistics, atoms[PREDICATE])
        size = max_size = _known_size(index, statistics, degrees, atoms)
        per_pair = predicates if atoms[PREDICATE] < 0 else 1.0
        subjects = 1.0 if is_known(statistics, atoms[SUBJECT]) else min(size, distinct_nodes(statistics, row, 0))
        objects = 1.0 if is_known(statistics, atoms[OBJECT]) else min(size, distinct_nodes(statistics, row, 1))
        per_subject = min(size, max_degree(statistics, row, 0), per_pair if atoms[OBJECT] >= 0 else np.inf)
        per_object = min(size, max_degree(statistics, row, 1), per_pair if atoms[SUBJECT] >= 0 else np.inf)
        if is_new(statistics, atoms[SUBJECT]):
            size, max_size, subjects = size / max(subjects, 1.0), min(max_size, per_subject), 1.0
        if is_new(statistics, atoms[OBJECT]):
            size, max_size, objects = size / max(objects, 1.0), min(max_size, per_object), 1.0
        profile[SIZE], profile[MAX_SIZE] = size / predicates if is_new(statistics, atoms[PREDICATE]) else size, max_size
        profile[DISTINCT_SUBJECTS], profile[DISTINCT_OBJECTS] = subjects, objects
        profile[MAX_PER_SUBJECT], profile[MAX_PER_OBJECT] = per_subject, per_object
    return profiles


@inline
def rounded_up(bound: float) -> float:
    """Return a product of counts, raised so that it is still an upper bound if float64 has rounded it down.

    Below EXACT_BELOW such a product is exact. Above, each factor can lose 2^-53 of it, so the margin covers thousands.
    """
    return bound if bound < EXACT_BELOW else bound * (1 + 1e-12)


@inline
def _max_rows(atoms: Array, profile: Array, is_bound: Array) -> float:
    """Return an upper bound on a pattern's rows for one binding of the variables that `is_bound` marks.

    It is 1 if all three atoms are bound, and otherwise the least of MAX_SIZE and the largest degree at each bound end.
    """
    has_subject = atoms[SUBJECT] >= 0 or is_bound[-1 - atoms[SUBJECT]]
    has_object = atoms[OBJECT] >= 0 or is_bound[-1 - atoms[OBJECT]]
    if has_subject and has_object and (atoms[PREDICATE] >= 0 or is_bound[-1 - atoms[PREDICATE]]):
        return 1.0
    max_size = min(profile[MAX_SIZE], profile[MAX_PER_SUBJECT]) if has_subject else profile[MAX_SIZE]
    return min(max_size, profile[MAX_PER_OBJECT]) if has_object else max_size


@kernel
def degree_bound(patterns: Array, profiles: Array) -> float:
    """Return an upper bound on the count, from greedy join orders, of which one starts at each pattern.

    bound = min over the orders of the product over the patterns p of max_rows(p | variables bound before p)
    """
    is_bound, is_joined = np.empty(variable_count(patterns), np.bool_), np.empty(len(patterns), np.bool_)
    return _degree_bound(patterns, profiles, is_bound, is_joined)


@loop
def _degree_bound(patterns: Array, profiles: Array, is_bound: Array, is_joined: Array) -> float:
    """Compute `degree_bound`. `is_bound` (variables,) and `is_joined` (patterns,) are scratch space.

    Each order goes on to the pattern with the smallest factor, and is abandoned once its product reaches the best so
    far.
    """
    best = np.inf
    for first in range(len(patterns)):
        is_bound[:], is_joined[:] = False, False
        chosen, product = first, profiles[first, MAX_SIZE]
        while chosen >= 0 and product < best:
            is_joined[chosen] = True
            for atom in patterns[chosen]:
                if atom < 0:
                    is_bound[-1 - atom] = True
            chosen, least = -1, np.inf
            for pattern in range(len(patterns)):
                if not is_joined[pattern]:
                    max_size = _max_rows(patterns[pattern], profiles[pattern], is_bound)
                    if max_size < least:
                        chosen, least = pattern, max_size
            product *= least if chosen >= 0 else 1.0
        best = min(best, product)
    return rounded_up(best)


@loop
def occurrence_bound(statistics: Statistics, patterns: Array) -> float:
    """Return an upper bound on the count: the product, over the patterns, of the rarest term's occurrences.

    A pattern with no term of the graph contributes the graph's number of triples.
    """
    product = 1.0
    for atoms in patterns:
        max_size = predicate_triples(statistics, ANY_PREDICATE)
        for atom in atoms:
            if is_known(statistics, atom):
                max_size = min(max_size, occurrence_count(statistics, atom))
        product *= max_size
    return rounded_up(product)


@loop
def log_independence_estimate(statistics: Statistics, patterns: Array, profiles: Array) -> float:
    """Return the logarithm of the textbook estimate, which takes values to be uniform and their sets to be nested.

        estimate = product of size(p) over the patterns p
                   / product over the variables v of (product of d(v, p) / min of d(v, p))

    d(v, p) is the number of distinct values of v in a pattern p that holds it.
    """
    total = 0.0
    for pattern in range(len(patterns)):
        total += math.log(max(profiles[pattern, SIZE], 1e-9))
    for variable in range(variable_count(patterns)):
        product, least = 0.0, np.inf
        for pattern in range(len(patterns)):
            for position in range(3):
                if patterns[pattern, position] == -1 - variable:
                    distinct = profiles[pattern, DISTINCT_OBJECTS if position else DISTINCT_SUBJECTS]
                    if position == PREDICATE:
                        distinct = min(profiles[pattern, SIZE], float(predicate_count(statistics)))
                    product += math.log(max(distinct, 1.0))
                    least = min(least, math.log(max(distinct, 1.0)))
        total -= product - least
    return total
