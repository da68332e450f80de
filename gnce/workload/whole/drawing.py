"""Drawing whole queries. Draw number n of a seed gives the same query on any machine and in any batch."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from random import Random
from typing import NamedTuple

from gnce.sparql.algebra import Select, WholeQuery
from gnce.sparql.writer import write_query
from gnce.workload.whole.drafts import Draft, NoQueryError
from gnce.workload.whole.groups import distinct, grouping
from gnce.workload.whole.idioms import absence, hierarchy, needle, value_join
from gnce.workload.whole.operators import (
    add_comparison,
    add_near_miss,
    add_negation,
    add_optional,
    add_union,
    grouped,
    nest,
    start_with_path,
    start_with_range,
    start_with_text,
)
from gnce.workload.whole.survey import Survey

GENERATOR_VERSION = 2
"""Raise it when the queries that are drawn change, so that work directories draw theirs again."""
IDIOMS = {
    "hierarchy": hierarchy,
    "grouping": grouping,
    "distinct": distinct,
    "value_join": value_join,
    "needle": needle,
    "absence": absence,
}
"""The families of queries that people write. Each gives a SELECT from an empty draft."""
WHOLE_SHAPES = ("range", "text", "optional", "union", "negation", "paths", "mixed", *IDIOMS)
_LARGE_PREDICATES = 0.6
"""The share of idioms that favour the largest predicates. More are closer to people's, and cover less of the graph."""
_STARTS = {"range": start_with_range, "text": start_with_text, "paths": start_with_path}
_ADDITIONS = {"optional": add_optional, "union": add_union, "negation": add_negation, "comparison": add_comparison}
_ATTEMPTS = 20
"""The drafts that one draw may try. More of them fail fewer draws, but take longer where a shape is rare."""
_NEAR_MISSES = 0.04
"""The share of queries that are made to have no row. More teach empty results better, and all others less.

Negation and HAVING leave about as many again with no row.
"""
_TERM_OR_VARIABLE = re.compile(r'"(?:[^"\\]|\\.)*"|<[^<>"\s]*>|(\?\w+)')


class DrawnQuery(NamedTuple):
    query: WholeQuery
    shape: str
    counts_rows: bool
    """Whether its label is the number of rows that it returns, and not of its WHERE clause's solutions."""


def draw_whole_query(survey: Survey, seed: int, number: int, shapes: Sequence[str] = WHOLE_SHAPES) -> DrawnQuery | None:
    """Return a draw's query, or None if the graph has nothing of the shape that was drawn.

    Only subqueries get a LIMIT, since the network never sees the outermost one.
    """
    random = Random(f"{seed} {number}")
    shape = random.choice(shapes)
    for _ in range(_ATTEMPTS):
        with suppress(NoQueryError):
            select = _select(Draft(survey, random), shape)
            return DrawnQuery(WholeQuery(select), shape, shape in ("distinct", "grouping") or random.random() < 0.85)
    return None


def _select(draft: Draft, shape: str) -> Select:
    random = draft.random
    if shape in IDIOMS and (shape != "distinct" or draft.chance(0.7)):  # The rest group a random subgraph.
        draft.favours_large = draft.chance(_LARGE_PREDICATES)
        return IDIOMS[shape](draft)
    start = random.choice((*_STARTS, "plain")) if shape == "mixed" else shape
    if start in _STARTS:
        root = _STARTS[start](draft)
        draft.add_subgraph(random.choice((0, 1, 1, 2, 2, 3)), root)
    else:
        draft.add_subgraph(random.choice((1, 2, 2, 3, 3, 4, 5)))
    if not draft.nodes:
        raise NoQueryError
    if draft.chance(_NEAR_MISSES):
        add_near_miss(draft)
    if shape == "mixed":
        if draft.chance(0.35):
            nest(draft)
        for name in random.sample(list(_ADDITIONS), random.randint(1, 2)):
            _ADDITIONS[name](draft)
    elif shape in _ADDITIONS:
        _ADDITIONS[shape](draft)
    is_grouped = shape == "distinct" or (shape == "mixed" and draft.chance(0.4))
    return grouped(draft) if is_grouped else Select(draft.group())


def training_text(query: WholeQuery) -> str:
    """Return the text by which a query is stored, split and excluded, with its variables numbered in order.

    It lacks the outermost ORDER BY, OFFSET and LIMIT, which are applied after the network has answered.
    """
    names: dict[str, str] = {}

    def rename(match: re.Match[str]) -> str:
        return names.setdefault(match[1], f"?v{len(names)}") if match[1] else match[0]

    select = replace(query.select, order_by=(), offset=None, limit=None)
    return _TERM_OR_VARIABLE.sub(rename, write_query(replace(query, select=select)))
