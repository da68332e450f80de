"""Upper bounds on a query's count, and the independence estimate, from its patterns' statistics."""

import math

import numpy as np

from gnce.bgp.structure import variable_count
from gnce.index.orders import FREE, OBJECT, PREDICATE, SUBJECT, Index, find
from gnce.index.statistics import (
    ANY_PREDICATE,
    IN_DEGREE,
    MAX_IN,
    MAX_OUT,
    OBJECTS,
    OCCURRENCES,
    OUT_DEGREE,
    SUBJECTS,
    TRIPLES,
    Degrees,
    Statistics,
    degree,
    is_known,
    is_new,
    predicate_row,
)
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import EXACT_BELOW, Array

# The columns of a pattern's profile. SIZE is its number of rows and MOST an upper bound on that. They differ only with
# a new entity, where SIZE is the mean over all entities and MOST is the maximum.
SIZE, MOST, DISTINCT_SUBJECTS, DISTINCT_OBJECTS, MOST_PER_SUBJECT, MOST_PER_OBJECT = range(6)


@inline
def _known_size(index: Index, statistics: Statistics, degrees: Degrees, atoms: Array) -> float:
    """The pattern's size with any new entity left free. With no index, a bound if both its ends are given."""
    subject = as_int64(atoms[SUBJECT]) if is_known(statistics, atoms[SUBJECT]) else FREE
    predicate = as_int64(atoms[PREDICATE]) if is_known(statistics, atoms[PREDICATE]) else FREE
    target = as_int64(atoms[OBJECT]) if is_known(statistics, atoms[OBJECT]) else FREE
    if len(index.rows):
        start, end = find(index, subject, predicate, target)
        return float(end - start)
    size = statistics.predicates[predicate_row(statistics, predicate), TRIPLES]
    for side, node in ((0, subject), (1, target)):
        if node != FREE and predicate != FREE:
            size = min(size, degree(degrees, side, node, predicate))
        elif node != FREE:
            size = min(size, statistics.terms[node, IN_DEGREE if side else OUT_DEGREE])
    return min(size, 1.0) if min(subject, predicate, target) != FREE else size


@kernel
def profile_patterns(index: Index, statistics: Statistics, degrees: Degrees, patterns: Array) -> Array:
    """Each pattern's profile. Sizes come from the index or, where that is empty, from the degrees."""
    profiles = np.empty((len(patterns), 6))
    predicates = len(statistics.predicates) - 2.0
    for pattern in range(len(patterns)):
        atoms, profile = patterns[pattern], profiles[pattern]
        row = statistics.predicates[predicate_row(statistics, atoms[PREDICATE])]
        size = most = _known_size(index, statistics, degrees, atoms)
        per_pair = predicates if atoms[PREDICATE] < 0 else 1.0
        subjects = 1.0 if is_known(statistics, atoms[SUBJECT]) else min(size, row[SUBJECTS])
        objects = 1.0 if is_known(statistics, atoms[OBJECT]) else min(size, row[OBJECTS])
        per_subject = min(size, row[MAX_OUT], per_pair if atoms[OBJECT] >= 0 else np.inf)
        per_object = min(size, row[MAX_IN], per_pair if atoms[SUBJECT] >= 0 else np.inf)
        if is_new(statistics, atoms[SUBJECT]):
            size, most, subjects = size / max(subjects, 1.0), min(most, per_subject), 1.0
        if is_new(statistics, atoms[OBJECT]):
            size, most, objects = size / max(objects, 1.0), min(most, per_object), 1.0
        profile[SIZE], profile[MOST] = size / predicates if is_new(statistics, atoms[PREDICATE]) else size, most
        profile[DISTINCT_SUBJECTS], profile[DISTINCT_OBJECTS] = subjects, objects
        profile[MOST_PER_SUBJECT], profile[MOST_PER_OBJECT] = per_subject, per_object
    return profiles


@inline
def rounded_up(bound: float) -> float:
    """Make up for a product that a float may have rounded down."""
    return bound if bound < EXACT_BELOW else bound * (1 + 1e-12)


@inline
def _most_rows(atoms: Array, profile: Array, is_bound: Array) -> float:
    """At most how many rows a pattern has for one binding of the bound variables."""
    has_subject = atoms[SUBJECT] >= 0 or is_bound[-1 - atoms[SUBJECT]]
    has_object = atoms[OBJECT] >= 0 or is_bound[-1 - atoms[OBJECT]]
    if has_subject and has_object and (atoms[PREDICATE] >= 0 or is_bound[-1 - atoms[PREDICATE]]):
        return 1.0
    most = min(profile[MOST], profile[MOST_PER_SUBJECT]) if has_subject else profile[MOST]
    return min(most, profile[MOST_PER_OBJECT]) if has_object else most


@kernel
def degree_bound(patterns: Array, profiles: Array) -> float:
    """An upper bound on the count, from greedy join orders, one starting at each pattern.

    bound = min over the orders of the product over the patterns p of most_rows(p | variables bound before p)
    """
    is_bound, is_joined = np.empty(variable_count(patterns), np.bool_), np.empty(len(patterns), np.bool_)
    return _degree_bound(patterns, profiles, is_bound, is_joined)


@loop
def _degree_bound(patterns: Array, profiles: Array, is_bound: Array, is_joined: Array) -> float:
    best = np.inf
    for first in range(len(patterns)):
        is_bound[:], is_joined[:] = False, False
        chosen, product = first, profiles[first, MOST]
        while chosen >= 0 and product < best:
            is_joined[chosen] = True
            for atom in patterns[chosen]:
                if atom < 0:
                    is_bound[-1 - atom] = True
            chosen, least = -1, np.inf
            for pattern in range(len(patterns)):
                if not is_joined[pattern]:
                    most = _most_rows(patterns[pattern], profiles[pattern], is_bound)
                    if most < least:
                        chosen, least = pattern, most
            product *= least if chosen >= 0 else 1.0
        best = min(best, product)
    return rounded_up(best)


@loop
def occurrence_bound(statistics: Statistics, patterns: Array) -> float:
    """An upper bound: the product, over the patterns, of the occurrences of each one's rarest term."""
    product = 1.0
    for atoms in patterns:
        most = statistics.predicates[ANY_PREDICATE, TRIPLES]
        for atom in atoms:
            if is_known(statistics, atom):
                most = min(most, statistics.terms[atom, OCCURRENCES])
        product *= most
    return rounded_up(product)


@loop
def log_independence_estimate(statistics: Statistics, patterns: Array, profiles: Array) -> float:
    """The logarithm of the textbook estimate, which takes values to be uniform and their sets to be nested.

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
                        distinct = min(profiles[pattern, SIZE], len(statistics.predicates) - 2.0)
                    product += math.log(max(distinct, 1.0))
                    least = min(least, math.log(max(distinct, 1.0)))
        total -= product - least
    return total
