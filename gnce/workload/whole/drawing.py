"""Draw whole queries. Draw number n of a seed is the same query wherever it is drawn."""

import re
from contextlib import suppress
from dataclasses import replace
from random import Random
from typing import NamedTuple

from gnce.sparql.algebra import Select, WholeQuery
from gnce.sparql.writer import write_query
from gnce.workload.whole.drafts import Draft, NoQueryError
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

WHOLE_SHAPES = ("range", "text", "optional", "union", "negation", "paths", "distinct", "mixed")
_STARTS = {"range": start_with_range, "text": start_with_text, "paths": start_with_path}
_ADDITIONS = {"optional": add_optional, "union": add_union, "negation": add_negation, "comparison": add_comparison}
_ATTEMPTS = 20
_NEAR_MISSES = 0.04  # Negation and HAVING leave about as many again with no row.
_TERM_OR_VARIABLE = re.compile(r'"(?:[^"\\]|\\.)*"|<[^<>"\s]*>|(\?\w+)')


class DrawnQuery(NamedTuple):
    query: WholeQuery
    shape: str
    counts_rows: bool
    """Whether the rows that it returns are asked for, and not the solutions of its WHERE clause."""


def draw_whole_query(survey: Survey, seed: int, number: int) -> DrawnQuery | None:
    """None where the graph has nothing of the shape. Only a subquery gets a LIMIT, as the network sees no other."""
    random = Random(f"{seed} {number}")
    shape = random.choice(WHOLE_SHAPES)
    for _ in range(_ATTEMPTS):
        with suppress(NoQueryError):
            select = _select(Draft(survey, random), shape)
            return DrawnQuery(WholeQuery(select), shape, shape == "distinct" or random.random() < 0.85)
    return None


def _select(draft: Draft, shape: str) -> Select:
    random = draft.random
    start = random.choice((*_STARTS, "plain")) if shape == "mixed" else shape
    if start in _STARTS:
        root = _STARTS[start](draft)
        draft.add_piece(random.choice((0, 1, 1, 2, 2, 3)), root)
    else:
        draft.add_piece(random.choice((1, 2, 2, 3, 3, 4, 5)))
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
    """The text by which a query is stored, split and excluded. Its variables are numbered as they first occur.

    It is without the query's own ORDER BY, OFFSET and LIMIT, which are applied after the network has answered.
    """
    names: dict[str, str] = {}

    def rename(match: re.Match[str]) -> str:
        return names.setdefault(match[1], f"?v{len(names)}") if match[1] else match[0]

    select = replace(query.select, order_by=(), offset=None, limit=None)
    return _TERM_OR_VARIABLE.sub(rename, write_query(replace(query, select=select)))
