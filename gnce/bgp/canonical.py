"""An exact canonical form: two queries get the same one if and only if they are isomorphic.

It uses colour refinement and individualisation. `colours`, int64 (variables,), holds a hash of each variable's
surroundings. While two variables share a colour, one is given a colour of its own and the colours are refined again. In
a tree any choice leads to the same form. With cycles each is tried, except those that a known symmetry makes equal, and
the least form is taken.

That search is exponential for a few very regular queries, so it has a work limit. Past the limit, the least form so far
is taken. It is still the same query, but an isomorphic one may get another form, and so another estimate.
"""

import numpy as np

from gnce.bgp.structure import component_of, cycle_count, first_patterns, patterns_by_variable, select, variable_count
from gnce.index.hashing import hash_patterns, mix
from gnce.jit.compiling import copy_into, inline, kernel, loop
from gnce.numeric import Array

_REMEMBERED_FORMS = 512
"""How many forms the search keeps to recognize symmetries. More prunes more branches, and lengthens each lookup."""
_MAX_CHOICES = 10_000
"""How often the search may single out a variable. More makes the form exact for more regular queries, at about 10
microseconds a choice in the largest ones."""


@inline
def _distinct(colours: Array) -> int:
    """Return the number of distinct colours."""
    count = 0
    for variable in range(len(colours)):
        earlier = 0
        while colours[earlier] != colours[variable]:
            earlier += 1
        count += earlier == variable
    return count


@loop
def _refine(patterns: Array, colours: Array, incoming: Array) -> None:
    """Recolour the variables in place, until the number of distinct colours stops growing.

        colour(v) = hash(colour(v), sum over the occurrences of v of hash(the coloured pattern, v's position))

    `incoming`, int64 (variables,), is scratch space for those sums.
    """
    classes = _distinct(colours)
    while classes < len(colours):
        incoming[:] = 0
        for pattern in range(len(patterns)):
            pattern_hash = 0
            for position in range(3):
                atom = patterns[pattern, position]
                pattern_hash = mix(pattern_hash, atom if atom >= 0 else -1 - colours[-1 - atom])
                if atom < 0:  # ?x p ?x is not ?x p ?y, even where both have one colour.
                    pattern_hash += atom == patterns[pattern, (position + 1) % 3]
            for position in range(3):
                if patterns[pattern, position] < 0:
                    incoming[-1 - patterns[pattern, position]] += mix(pattern_hash, position)
        for variable in range(len(colours)):
            colours[variable] = mix(colours[variable], incoming[variable])
        previous, classes = classes, _distinct(colours)
        if classes == previous:
            break


@inline
def _least_shared_colour(colours: Array) -> int:
    """Return the smallest colour that two variables share, or -1 if all differ."""
    least = -1
    for variable in range(len(colours)):
        for earlier in range(variable):
            if colours[earlier] == colours[variable] and (least < 0 or colours[variable] < least):
                least = colours[variable]
    return least


@loop
def _precedes(first: Array, second: Array) -> bool:
    """Return whether one array of patterns sorts before another: the shorter first, and then atom by atom."""
    if len(first) != len(second):
        return len(first) < len(second)
    for pattern in range(len(first)):
        for position in range(3):
            if first[pattern, position] != second[pattern, position]:
                return first[pattern, position] < second[pattern, position]
    return False


@loop
def _write_form(patterns: Array, colours: Array, form: Array) -> None:
    """Write the query into `form`, with its variables numbered by the rank of their colours and its patterns sorted."""
    for pattern in range(len(patterns)):
        for position in range(3):
            atom = patterns[pattern, position]
            if atom < 0:
                colour, atom = colours[-1 - atom], -1
                for other in colours:
                    atom -= other < colour
            form[pattern, position] = atom
        row = pattern
        while row > 0 and _precedes(form[row : row + 1], form[row - 1 : row]):
            for position in range(3):
                form[row, position], form[row - 1, position] = form[row - 1, position], form[row, position]
            row -= 1


@kernel
def _least_form(patterns: Array, refined: Array) -> Array:
    """Return the least form of a connected query whose `refined` colours still have ties.

    The search is depth first. Each level singles out one variable of the least shared colour, kept in `choices`, and
    refines the colours again. A leaf has no ties, and so gives a form. If that form was seen before, the two branches
    are symmetric, and the search returns to where they parted.
    """
    variables = len(refined)
    colours = np.empty((variables + 1, variables), np.int64)
    incoming = np.empty(variables, np.int64)
    choices = np.full(variables + 1, -1, np.int16)
    seen_forms = np.empty(_REMEMBERED_FORMS, np.int64)
    seen_choices = np.empty((_REMEMBERED_FORMS, variables + 1), np.int16)
    best, form = np.empty_like(patterns), np.empty_like(patterns)
    copy_into(refined, colours[0])
    depth = forms = tried = 0
    while depth >= 0 and (tried < _MAX_CHOICES or forms == 0):
        shared = _least_shared_colour(colours[depth])
        if shared >= 0:
            choice = choices[depth] + 1
            while choice < variables and colours[depth, choice] != shared:
                choice += 1
            if choice == variables:
                depth -= 1
                continue
            choices[depth] = choice
            tried += 1
            depth += 1
            choices[depth] = -1
            copy_into(colours[depth - 1], colours[depth])
            colours[depth, choice] = mix(shared, depth)
            _refine(patterns, colours[depth], incoming)
            continue

        _write_form(patterns, colours[depth], form)
        if cycle_count(patterns) == 0:
            return form
        fingerprint, earlier = hash_patterns(form), 0
        while earlier < min(forms, _REMEMBERED_FORMS) and seen_forms[earlier] != fingerprint:
            earlier += 1
        if earlier < min(forms, _REMEMBERED_FORMS):
            # The two leaves are symmetric, and so is all that lies below the point where they parted.
            depth = 0
            while seen_choices[earlier, depth] == choices[depth]:
                depth += 1
            continue
        seen_forms[forms % _REMEMBERED_FORMS] = fingerprint
        copy_into(choices, seen_choices[forms % _REMEMBERED_FORMS])
        if forms == 0 or _precedes(form, best):
            best, form = form, best
        forms += 1
        depth -= 1
    return best


@kernel
def _connected_form(patterns: Array) -> Array:
    """Return the canonical form of a connected query that repeats no pattern."""
    colours = np.zeros(variable_count(patterns), np.int64)
    _refine(patterns, colours, np.empty_like(colours))
    if _least_shared_colour(colours) >= 0:
        return _least_form(patterns, colours)
    form = np.empty_like(patterns)
    _write_form(patterns, colours, form)
    return form


@loop
def _distinct_patterns(patterns: Array) -> int:
    """Return the set of the patterns that are not a copy of an earlier one."""
    distinct = first_patterns(len(patterns))
    for pattern in range(len(patterns)):
        for earlier in range(pattern):
            same = True
            for position in range(3):
                same &= patterns[earlier, position] == patterns[pattern, position]
            if same:
                distinct &= ~(1 << pattern)
    return distinct


@kernel
def canonical_components(patterns: Array) -> list[Array]:
    """Return the canonical form of each connected part, in a canonical order and without repeated patterns."""
    uses, remaining = patterns_by_variable(patterns), _distinct_patterns(patterns)
    forms = [patterns for _ in range(0)]
    while remaining:
        component = component_of(uses, remaining)
        remaining &= ~component
        forms.append(_connected_form(select(patterns, component)))
        last = len(forms) - 1
        while last > 0 and _precedes(forms[last], forms[last - 1]):
            forms[last], forms[last - 1] = forms[last - 1], forms[last]
            last -= 1
    return forms


@kernel
def canonical_form(patterns: Array) -> Array:
    """Return the forms of `canonical_components` end to end, with each part's variables numbered after the last's."""
    result = np.empty_like(patterns)
    size = variables = 0
    for form in canonical_components(patterns):
        for pattern in range(len(form)):
            for position in range(3):
                atom = form[pattern, position]
                result[size + pattern, position] = atom if atom >= 0 else atom - variables
        size += len(form)
        variables += variable_count(form)
    return result[:size]


@kernel
def canonical_forms(patterns: Array, offsets: Array) -> tuple[Array, Array]:
    """Return the `canonical_form` of many queries end to end, and their offsets.

    Query i is patterns[offsets[i]:offsets[i + 1]], both in the arguments and in the result.
    """
    forms, ends = np.empty_like(patterns), np.zeros(len(offsets), np.int64)
    for query in range(len(offsets) - 1):
        form = canonical_form(patterns[offsets[query] : offsets[query + 1]])
        for pattern in range(len(form)):
            copy_into(form[pattern], forms[ends[query] + pattern])
        ends[query + 1] = ends[query] + len(form)
    return forms[: ends[-1]], ends
