"""Plans for counting with no index, by joining factors two at a time.

A factor gives a number of solutions for each binding of the variables that the rest of the query still needs. Each
pattern is one; joining two sums out the variables that no other holds. A factor's columns are its keys, which it shares
with its partner, and its rest. Its id is a hash of how it is made, so that queries share their common factors.
"""

import numpy as np

from gnce.graph.compiling import Array, kernel, loop
from gnce.graph.hashing import mix
from gnce.graph.index import Index
from gnce.graph.statistics import IN_SQUARES, OUT_SQUARES, TRIPLES, Degrees, Statistics, predicate_row
from gnce.matching.bounds import DISTINCT_OBJECTS, DISTINCT_SUBJECTS, MOST, SIZE, degree_bound, profile_patterns
from gnce.matching.plans import NONE
from gnce.matching.structure import patterns_by_variable, position_of

WIDTH = 8
"""The most keys, and the most other variables, of a factor."""
COLUMNS = ("factor", "round", "left", "right", "keys", "rest", "is_wide", "bits", "subject", "predicate", "object")
"""Of a plan. A pattern's atom is a term or -1 - the first position of its variable. A join that is wide can have more
rows than both its sides. `bits` bounds the count's length; only a query's last factor has it."""
_FACTOR, _ROUND, _LEFT, _RIGHT, _KEYS, _REST, _IS_WIDE, _BITS, _ATOMS = range(9)
PICKS = len(COLUMNS)
"""After COLUMNS, where each key comes from, and then each of the rest: a pattern's position, or else the place among
the join's keys, WIDTH + that in the left side's rest, or 2 * WIDTH + that in the right side's."""
_WIDE_PENALTY = 50.0


@loop
def _describe_patterns(
    statistics: Statistics, patterns: Array, profiles: Array, uses: Array, rows: Array, spreads: Array
) -> None:
    """A factor's spread over a variable is its rows by the rows that one meets there, and 0 if it lacks it."""
    for pattern in range(len(patterns)):
        atoms, profile = patterns[pattern], profiles[pattern]
        figures, held, last = statistics.predicates[predicate_row(statistics, atoms[1])], 0, 0
        for position in range(3):
            if atoms[position] < 0 and uses[-1 - atoms[position]] != 1 << pattern:
                squares = figures[IN_SQUARES if position else OUT_SQUARES] if position != 1 else figures[TRIPLES] ** 2
                spreads[pattern, -1 - atoms[position]] = max(figures[TRIPLES] ** 2 / max(squares, 1.0), 1.0)
                held, last = held + 1, position
        rows[pattern] = max(profile[SIZE], 1.0) if held else 1.0
        if held == 1 and last != 1:
            rows[pattern] = max(profile[DISTINCT_OBJECTS if last else DISTINCT_SUBJECTS], 1.0)
            spreads[pattern, -1 - atoms[last]] = rows[pattern]


@loop
def _guess_join(rows: Array, spreads: Array, left: int, right: int) -> tuple[float, bool, int]:
    """A join's rows, whether it is wide, and its number of keys."""
    joined, only_left, only_right, keys = rows[left] * rows[right], 0, 0, 0
    for variable in range(spreads.shape[1]):
        first, second = spreads[left, variable], spreads[right, variable]
        if first and second:
            joined, keys = joined / max(first, second), keys + 1
        only_left += first > 0 and second == 0
        only_right += second > 0 and first == 0
    joined = min(joined, rows[right] if not only_left else np.inf, rows[left] if not only_right else np.inf)
    return min(max(joined, 1.0), 1e100), only_left > 0 and only_right > 0, keys


@loop
def _contract(uses: Array, members: Array, rows: Array, spreads: Array, plan: Array) -> None:
    """Join the cheapest pair until one factor is left. `members` has each one's patterns, until it is used."""
    for made in range(len(plan) // 2 + 1, len(plan)):
        least, step = np.inf, plan[made]
        for left in range(made):
            for right in range(made if members[left] else 0):
                if members[right] and (rows[left], left) < (rows[right], right):
                    joined, is_wide, keys = _guess_join(rows, spreads, left, right)
                    cost = (joined + rows[left]) * (1.0 if not is_wide else _WIDE_PENALTY if keys else 1e150)
                    if cost < least:
                        least, rows[made], step[_LEFT], step[_RIGHT], step[_IS_WIDE] = (
                            cost,
                            joined,
                            left,
                            right,
                            is_wide,
                        )
        left, right, most = step[_LEFT], step[_RIGHT], 1.0
        members[made], members[left], members[right] = members[left] | members[right], 0, 0
        for variable in range(len(uses)):
            first, second = spreads[left, variable], spreads[right, variable]
            if uses[variable] & members[made] and uses[variable] & ~members[made]:
                spreads[made, variable] = min(first if first else np.inf, second if second else np.inf, rows[made])
                most *= max(rows[left] if first else 0.0, rows[right] if second else 0.0)
        rows[made] = min(rows[made], most)
        step[_ROUND] = max(plan[left, _ROUND], plan[right, _ROUND]) + 1


@loop
def _lay_out(spreads: Array, plan: Array, places: Array) -> bool:
    """Give each factor's variables their places: below WIDTH for a key. False if they do not fit."""
    for step in plan[len(plan) // 2 + 1 :]:
        for own, other in ((step[_LEFT], step[_RIGHT]), (step[_RIGHT], step[_LEFT])):
            for variable in range(spreads.shape[1]):
                if spreads[own, variable]:
                    column = _KEYS if spreads[other, variable] else _REST
                    places[own, variable] = plan[own, column] + WIDTH * (column == _REST)
                    plan[own, column] += 1
                    if plan[own, column] > WIDTH:
                        return False
    return True


@loop
def _name_factors(patterns: Array, places: Array, plan: Array) -> None:
    for factor, step in enumerate(plan):
        is_pattern, left, right = factor < len(patterns), step[_LEFT], step[_RIGHT]
        step[PICKS:] = NONE
        for variable, place in enumerate(places[factor]):
            if place != NONE and is_pattern:
                step[PICKS + place] = position_of(patterns, factor, -1 - variable)
            elif place != NONE:
                is_in_left = places[left, variable] != NONE
                step[PICKS + place] = places[left, variable] if is_in_left else WIDTH + places[right, variable]
        for position in range(3 * is_pattern):
            atom = patterns[factor, position]
            first = 0 if atom == patterns[factor, 0] else 1 if atom == patterns[factor, 1] else 2
            step[_ATOMS + position] = atom if atom >= 0 else -1 - first
        if not is_pattern:
            step[_LEFT], step[_RIGHT] = plan[left, _FACTOR], plan[right, _FACTOR]
        name = 0
        for figure in step[_ROUND:]:
            name = mix(name, figure)
        step[_FACTOR] = name


@kernel
def plan_each(
    no_index: Index, statistics: Statistics, degrees: Degrees, patterns: Array, offsets: Array
) -> tuple[Array, Array]:
    """The queries' plans end to end, with 2n - 1 rows for n patterns, and whether each is narrow enough to use."""
    plans = np.zeros((2 * len(patterns) - len(offsets) + 1, PICKS + 2 * WIDTH), np.int64)
    fits = np.empty(len(offsets) - 1, np.bool_)
    for query in range(len(fits)):
        part = patterns[offsets[query] : offsets[query + 1]]
        plan = plans[2 * offsets[query] - query : 2 * offsets[query + 1] - query - 1]
        profiles, uses = profile_patterns(no_index, statistics, degrees, part), patterns_by_variable(part)
        rows, spreads, members = np.empty(len(plan)), np.zeros((len(plan), len(uses))), np.zeros(len(plan), np.int64)
        bits = 0.0
        for pattern in range(len(part)):
            members[pattern] = 1 << pattern
            bits += np.log2(max(profiles[pattern, MOST], 1.0))
        _describe_patterns(statistics, part, profiles, uses, rows, spreads)
        _contract(uses, members, rows, spreads, plan)
        places = np.full(spreads.shape, NONE, np.int64)
        fits[query] = _lay_out(spreads, plan, places)
        if fits[query]:
            _name_factors(part, places, plan)
        plan[-1, _BITS] = 2 + int(min(bits, np.log2(max(degree_bound(part, profiles), 1.0))))
    return plans, fits
