"""Join plans for counting with no index, by joining factors two at a time.

A factor gives a number of solutions for each binding of the variables that the rest of the query still needs. Each
pattern is one; joining two sums out the variables that no other holds. A factor's columns are its keys, which it shares
with its partner, and its rest. Its id is a hash of how it is made, so that queries share their common factors.

A query of n patterns has 2n - 1 factors: the patterns, and then the joins in order.

    plan      int64 (factors, PICKS + 2 * WIDTH): a row for each factor. See COLUMNS and PICKS.
    rows      float64 (factors,): each factor's estimated rows.
    distinct  float64 (factors, variables): a variable's effective number of distinct values, or 0 where it is absent.
    members   int64 (factors,): the set of patterns in each factor, or 0 once it has been joined.
    places    int64 (factors, variables): a variable's column in the factor, or NONE.
"""

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.bounds import DISTINCT_OBJECTS, DISTINCT_SUBJECTS, MAX_SIZE, SIZE, degree_bound, profile_patterns
from gnce.bgp.structure import patterns_by_variable, position_of
from gnce.index.hashing import mix
from gnce.index.orders import PREDICATE, SUBJECT, Index
from gnce.index.statistics import Degrees, Statistics, degree_squares, predicate_row, predicate_triples
from gnce.jit.compiling import kernel, loop
from gnce.numeric import Array

WIDTH = 8
"""The most keys, and the most other variables, of a factor. More admits denser queries, and widens every row."""
COLUMNS = ("factor", "round", "left", "right", "keys", "rest", "is_wide", "bits", "subject", "predicate", "object")
"""The first columns of a plan. A pattern's atom is a term, or -1 - the first position of its variable. A wide join can
have more rows than both its sides. `bits` bounds the count's length; only a query's last factor has it."""
_FACTOR, _ROUND, _LEFT, _RIGHT, _KEYS, _REST, _IS_WIDE, _BITS, _ATOMS = range(9)
PICKS = len(COLUMNS)
"""After COLUMNS, where each key comes from, and then each of the rest: a pattern's position, or else the place among
the join's keys, WIDTH + that in the left side's rest, or 2 * WIDTH + that in the right side's."""
_WIDE_PENALTY = 50.0
"""Multiplies a wide join's cost. More avoids joins that may explode on a hub, even where they would be small."""


@loop
def _describe_patterns(
    statistics: Statistics, patterns: Array, profiles: Array, uses: Array, rows: Array, distinct: Array
) -> None:
    """Fill in `rows` and `distinct` for the patterns.

        distinct = sum(degree)^2 / sum(degree^2)

    The sums run over the predicate's nodes on the variable's side. With equal degrees it is their number; hubs lower
    it.
    """
    for pattern in range(len(patterns)):
        atoms, profile = patterns[pattern], profiles[pattern]
        row, held, last = predicate_row(statistics, atoms[PREDICATE]), 0, 0
        triples = predicate_triples(statistics, row)
        for position in range(3):
            if atoms[position] < 0 and uses[-1 - atoms[position]] != 1 << pattern:
                squares = degree_squares(statistics, row, position // 2) if position != PREDICATE else triples**2
                distinct[pattern, -1 - atoms[position]] = max(triples**2 / max(squares, 1.0), 1.0)
                held, last = held + 1, position
        rows[pattern] = max(profile[SIZE], 1.0) if held else 1.0
        if held == 1 and last != PREDICATE:
            rows[pattern] = max(profile[DISTINCT_OBJECTS if last else DISTINCT_SUBJECTS], 1.0)
            distinct[pattern, -1 - atoms[last]] = rows[pattern]


@loop
def _guess_join(rows: Array, distinct: Array, left: int, right: int) -> tuple[float, bool, int]:
    """Return the estimated rows of a join of two factors, whether it is wide, and its number of keys.

    rows = rows(left) * rows(right) / product over the keys k of max(distinct(left, k), distinct(right, k))
    """
    joined, only_left, only_right, keys = rows[left] * rows[right], 0, 0, 0
    for variable in range(distinct.shape[1]):
        first, second = distinct[left, variable], distinct[right, variable]
        if first and second:
            joined, keys = joined / max(first, second), keys + 1
        elif first:
            only_left += 1
        elif second:
            only_right += 1
    joined = min(joined, rows[right] if not only_left else np.inf, rows[left] if not only_right else np.inf)
    return min(max(joined, 1.0), 1e100), only_left > 0 and only_right > 0, keys


@loop
def _contract(uses: Array, members: Array, rows: Array, distinct: Array, plan: Array) -> None:
    """Join the cheapest pair of factors until one is left. Fills in the joins' `members`, `rows` and `distinct`.

        cost = (the join's rows + the smaller side's rows) * (_WIDE_PENALTY if the join is wide, else 1)

    A cross product goes last. In `plan`, each join gets its sides' row numbers, whether it is wide, and its round,
    which is one more than the later side's.
    """
    for made in range(len(plan) // 2 + 1, len(plan)):
        least, step = np.inf, plan[made]
        for left in range(made):
            for right in range(made if members[left] else 0):
                if members[right] and (rows[left], left) < (rows[right], right):
                    joined, is_wide, keys = _guess_join(rows, distinct, left, right)
                    cost = (joined + rows[left]) * (1.0 if not is_wide else _WIDE_PENALTY if keys else 1e150)
                    if cost < least:
                        least, rows[made] = cost, joined
                        step[_LEFT], step[_RIGHT], step[_IS_WIDE] = left, right, is_wide
        left, right, max_rows = step[_LEFT], step[_RIGHT], 1.0
        members[made], members[left], members[right] = members[left] | members[right], 0, 0
        for variable in range(len(uses)):
            first, second = distinct[left, variable], distinct[right, variable]
            if uses[variable] & members[made] and uses[variable] & ~members[made]:
                distinct[made, variable] = min(first if first else np.inf, second if second else np.inf, rows[made])
                max_rows *= max(rows[left] if first else 0.0, rows[right] if second else 0.0)
        rows[made] = min(rows[made], max_rows)
        step[_ROUND] = max(plan[left, _ROUND], plan[right, _ROUND]) + 1


@loop
def _lay_out(distinct: Array, plan: Array, places: Array) -> bool:
    """Fill in `places`, and each factor's numbers of keys and other variables. Returns False if one exceeds WIDTH.

    The keys get the places from 0, and the other variables those from WIDTH.
    """
    for step in plan[len(plan) // 2 + 1 :]:
        for own, other in ((step[_LEFT], step[_RIGHT]), (step[_RIGHT], step[_LEFT])):
            for variable in range(distinct.shape[1]):
                if distinct[own, variable]:
                    column = _KEYS if distinct[other, variable] else _REST
                    places[own, variable] = plan[own, column] + (WIDTH if column == _REST else 0)
                    plan[own, column] += 1
                    if plan[own, column] > WIDTH:
                        return False
    return True


@loop
def _name_factors(patterns: Array, places: Array, plan: Array) -> None:
    """Fill in each factor's picks and, for a pattern, its atoms. Then hash its row of `plan` into its id.

    A join's left and right change from row numbers to ids, so that equal factors of different queries get equal ids.
    """
    for factor, step in enumerate(plan):
        is_pattern, left, right = factor < len(patterns), step[_LEFT], step[_RIGHT]
        step[PICKS:] = NONE
        for variable, place in enumerate(places[factor]):
            if place != NONE and is_pattern:
                step[PICKS + place] = position_of(patterns, factor, -1 - variable)
            elif place != NONE:
                is_in_left = places[left, variable] != NONE
                step[PICKS + place] = places[left, variable] if is_in_left else WIDTH + places[right, variable]
        if is_pattern:
            for position in range(3):
                atom, first = patterns[factor, position], SUBJECT
                while patterns[factor, first] != atom:
                    first += 1
                step[_ATOMS + position] = atom if atom >= 0 else -1 - first
        else:
            step[_LEFT], step[_RIGHT] = plan[left, _FACTOR], plan[right, _FACTOR]
        name = 0
        for value in step[_ROUND:]:
            name = mix(name, value)
        step[_FACTOR] = name


@kernel
def plan_each(
    no_index: Index, statistics: Statistics, degrees: Degrees, patterns: Array, offsets: Array
) -> tuple[Array, Array]:
    """Return the queries' plans end to end, with 2n - 1 rows for n patterns, and whether each fits into WIDTH.

    Query i is patterns[offsets[i]:offsets[i + 1]]. `no_index` is an empty index, so sizes come from the degrees.
    """
    plans = np.zeros((2 * len(patterns) - len(offsets) + 1, PICKS + 2 * WIDTH), np.int64)
    fits = np.empty(len(offsets) - 1, np.bool_)
    for query in range(len(fits)):
        part = patterns[offsets[query] : offsets[query + 1]]
        plan = plans[2 * offsets[query] - query : 2 * offsets[query + 1] - query - 1]
        profiles, uses = profile_patterns(no_index, statistics, degrees, part), patterns_by_variable(part)
        rows, distinct, members = np.empty(len(plan)), np.zeros((len(plan), len(uses))), np.zeros(len(plan), np.int64)
        bits = 0.0
        for pattern in range(len(part)):
            members[pattern] = 1 << pattern
            bits += np.log2(max(profiles[pattern, MAX_SIZE], 1.0))
        _describe_patterns(statistics, part, profiles, uses, rows, distinct)
        _contract(uses, members, rows, distinct, plan)
        places = np.full(distinct.shape, NONE, np.int64)
        fits[query] = _lay_out(distinct, plan, places)
        if fits[query]:
            _name_factors(part, places, plan)
        plan[-1, _BITS] = 2 + int(min(bits, np.log2(max(degree_bound(part, profiles), 1.0))))
    return plans, fits
