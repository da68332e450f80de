"""Splitting the operators that a group has yet to run into blocks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gnce.execute.operators.base import Operator
from gnce.execute.operators.blocks import Block, Factor
from gnce.execute.operators.patterns import Pattern
from gnce.logical_plan.nodes import members


class Stage(NamedTuple):
    """How far a group has got."""

    pending: int
    """The set of the places of the operators that have yet to run."""
    bound: int
    certain: int
    """As in the table."""
    needed: int
    """The columns that the group's result must have."""


class Split(NamedTuple):
    blocks: list[Block]
    is_whole: bool
    """Whether they hold all pending operators, and none has an outward column."""


def split_into_blocks(
    operators: Sequence[Operator],
    waits_for: Sequence[int],
    stage: Stage,
    join_of: Callable[[list[Operator]], Operator],
) -> Split:
    """Patterns that free columns connect are a block. Any other operators that their own columns connect are a weight,
    if they share just one column with the patterns and the table, and nothing needs the rest.

    `waits_for` has, for each operator, the set of those that must run before it.
    """
    pending, bound, certain, needed = stage
    blocks, others, of_patterns = _connected_patterns(operators, pending, bound)
    anchors, outward, is_whole = of_patterns | bound, needed, True
    for uses, places in _clusters(operators, others, anchors):
        column, own = uses & anchors, [operators[place] for place in members(places)]
        is_weight = not (column & column - 1 or uses & needed & ~anchors or column & bound & ~certain)
        if not is_weight or _waits(waits_for, places, pending & ~places) or (len(own) > 1 and places == pending):
            outward, is_whole = outward | uses, False
            continue
        factor = Factor(column, own[0] if len(own) == 1 else join_of(own))
        for block in blocks if column & ~bound else ():
            if block.uses & column:
                break
        else:
            blocks.append(block := Block([], 0, column))
        block.places |= places
        block.factors.append(factor)
    usable = []
    for block in blocks:
        block.close(block.uses & bound, block.uses & outward & ~bound, block.places & ~others)
        is_tangled = block.context & (block.context - 1 | ~certain) or (block.context and block.outward)
        if not is_tangled and not _waits(waits_for, block.pattern_places, pending):
            usable.append(block)
        is_whole &= not block.outward
    return Split(usable, is_whole and len(usable) == len(blocks))


def _waits(waits_for: Sequence[int], places: int, among: int) -> bool:
    return bool(waits_for) and any(waits_for[place] & among for place in members(places))


def _connected_patterns(operators: Sequence[Operator], pending: int, bound: int) -> tuple[list[Block], int, int]:
    """Returns the blocks of the patterns alone, the places of the other operators, and the patterns' columns."""
    blocks: list[Block] = []
    others = seen = 0
    for place, operator in enumerate(operators):
        if not pending >> place & 1:
            continue
        if type(operator) is not Pattern:
            others |= 1 << place
            continue
        uses, linked = operator.uses, operator.uses & seen & ~bound
        seen |= uses
        if not linked:
            blocks.append(Block([operator], 1 << place, uses))
            continue
        block, *joined = blocks if len(blocks) == 1 else [own for own in blocks if own.uses & linked]
        for other in joined:
            blocks.remove(other)
            block.add(other.patterns, other.places, other.uses, other.shared)
        block.add([operator], 1 << place, uses, 0)
    return blocks, others, seen


def _clusters(operators: Sequence[Operator], places: int, anchors: int) -> list[tuple[int, int]]:
    """(the columns used, the places) of the sets of operators that columns other than the `anchors` connect."""
    clusters: list[tuple[int, int]] = []
    seen = 0
    for place in members(places):
        uses, own = operators[place].uses, 1 << place
        if linked := uses & seen & ~anchors:
            for cluster in [cluster for cluster in clusters if cluster[0] & linked]:
                clusters.remove(cluster)
                uses, own = uses | cluster[0], own | cluster[1]
        clusters.append((uses, own))
        seen |= uses
    return clusters
