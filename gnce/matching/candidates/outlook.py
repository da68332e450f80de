"""For one order, an upper bound on what each value leads to. It guides the beam's draws, and bounds the count.

A variable b with k edges back to bound variables needs a value in all of their k lists. By Hölder's inequality,

    sum of ahead(j) over the j in all k lists  <=  product over the lists of (sum of ahead(j) over the list)^(1 / k)

Each factor is a message to one value of one bound variable, and ahead(j) is j's weight times the messages to it. With
k = 1 everywhere this counts a tree exactly. It is the weighted mini-bucket bound of Liu and Ihler (ICML 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, kernel, loop
from gnce.matching.candidates.core import Core, far_end, neighbour_range, value_count
from gnce.matching.candidates.orders import BACK, VARIABLE
from gnce.matching.outcomes import CEILING, capped
from gnce.matching.structure import lowest, set_size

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
