"""ORDER BY over a table, in the order of `sort_key`.

Kernels sort IRIs and strings by their texts, and numbers and dates by their intervals. Python takes only the terms that
they cannot parse, and those whose intervals overlap.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gnce.execute.filters.computed_terms import Arrays, span_of, text_of
from gnce.execute.filters.lexical_forms import CLOSING, DOUBLE_ERROR, FAILED, OPENING, QUOTE, TYPE_COUNT, UNPARSED
from gnce.execute.filters.numeric_intervals import AS_IS, KIND, MIDPOINT, NUMBER, RADIUS
from gnce.execute.filters.operands import column_intervals
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import CALL_WORK, VALUE_WORK, Terms
from gnce.execute.filters.text_matching import compare_spans
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import CEILING, Array
from gnce.rdf.values.comparing import EQUAL, LESS, sort_key
from gnce.rdf.values.value import LANGUAGE_STRING, OTHER, STRING, refuse_oversized, to_double

_MANY_VALUES = 24
"""From this many distinct terms, kernels are used. They are faster for each term, but have a fixed cost."""
_ROW_WORK, _TERM_WORK, _COMPARISON_WORK, _KEY_WORK = 10, 50, 20, 2 * VALUE_WORK
"""The work of grouping or sorting one row, of ranking one term, of comparing two texts, and of one `sort_key`."""
_ROW_BYTES, _TERM_BYTES, _KEY_BYTES = 48, 120, 400
_FIRST_COLUMN = np.zeros(1, np.int64)
_CLASSES = np.arange(TYPE_COUNT)
"""For each kind of interval, the first item of `sort_key`."""
_CLASSES[[LANGUAGE_STRING, OTHER, FAILED]] = STRING, STRING, -1
_START, _CLOSE, _TAG, _END = range(4)


def order_rows(keys: Sequence[tuple[Array, bool]], terms: Terms, first: int | None = None) -> Array:
    """Return the permutation that sorts rows by one or more keys, each (ids, is_descending). The sort is stable.

    With `first`, return only so many of its rows, which is quicker.
    """
    (ids, is_descending), *others = keys
    ranks = row_ranks(ids, is_descending, terms)
    rows = np.arange(len(ids))
    if first is not None and first < len(ids):
        rows = (ranks <= np.partition(ranks, max(first - 1, 0))[max(first - 1, 0)]).nonzero()[0]
        ranks = ranks.take(rows)
    # A rank and a row's number fit in one int64, whose plain sort is much quicker than a stable one.
    order = np.arange(len(rows))
    for own in [*(row_ranks(ids.take(rows), is_descending, terms) for ids, is_descending in others[::-1]), ranks]:
        terms.meter.spend(3 * CALL_WORK + _ROW_WORK * len(rows))
        order = order.take(np.sort(own.take(order) << 32 | np.arange(len(rows))) & (1 << 32) - 1)
    return rows.take(order[:first])


def row_ranks(ids: Array, is_descending: bool, terms: Terms) -> Array:
    """Return an int64 rank for each id, in the order of the terms' values. Equal values have the same rank."""
    terms.meter.spend(4 * CALL_WORK + _ROW_WORK * len(ids))
    terms.meter.require_room(_ROW_BYTES * len(ids))
    places, firsts = group_rows(np.array(ids, np.int32).reshape(-1, 1), _FIRST_COLUMN)
    distinct = ids.take(firsts).astype(np.int32)
    ranks = _ranks_by_key(distinct, terms) if len(distinct) < _MANY_VALUES else _ranks_by_class(distinct, terms)
    return (-ranks if is_descending else ranks).take(places)


def _keys(ids: Array, terms: Terms) -> list[tuple[Any, ...]]:
    terms.meter.spend(_KEY_WORK * len(ids))
    terms.meter.require_room(_KEY_BYTES * len(ids))
    values = [terms.value(term) if term >= 0 else None for term in ids.tolist()]
    for value in filter(None, values):
        refuse_oversized(value)
    return list(map(sort_key, values))


def _ranks_by_key(ids: Array, terms: Terms) -> Array:
    keys = _keys(ids, terms)
    rank_of = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    return np.array([rank_of[key] for key in keys], np.int64)


def _ranks_by_class(ids: Array, terms: Terms) -> Array:
    """Rank distinct ids. The ranks are below the number of ids."""
    terms.meter.spend(20 * CALL_WORK + _TERM_WORK * len(ids))
    terms.meter.require_room(_TERM_BYTES * len(ids))
    intervals = column_intervals(terms, ids.reshape(-1, 1), 0, AS_IS, False)
    kinds, middles, radii = intervals[:, KIND].astype(np.intp), intervals[:, MIDPOINT], intervals[:, RADIUS]
    classes, is_number = _CLASSES.take(kinds), kinds == NUMBER
    # A date with no zone is ordered as if in UTC, so that only a fraction of a second is in doubt.
    lows, highs = middles - radii * is_number, middles + np.where(is_number, radii, radii % 2 / 2)
    if len(rows := (kinds == UNPARSED).nonzero()[0]):
        classes[rows], lows[rows], highs[rows] = zip(*map(_bounds, _keys(ids.take(rows), terms)), strict=True)
    ranks, done = np.zeros(len(ids), np.int64), 0
    for own in (np.bincount(classes + 1).nonzero()[0] - 1).tolist():
        rows = (classes == own).nonzero()[0]
        if own > STRING:
            ranks[rows] = done + _ranks_by_bounds(ids.take(rows), lows.take(rows), highs.take(rows), terms)
        elif own >= 0:
            ranks[rows] = done + _ranks_by_text(ids.take(rows), terms)
        done += len(rows)
    return ranks


def _bounds(key: tuple[Any, ...]) -> tuple[int, float, float]:
    """Return a sort key's class, and bounds on its value that agree with those from intervals."""
    if key[0] <= STRING or len(key) == 1:
        return key[0], 0.0, 0.0
    middle = min(max(to_double(key[1] if key[0] == NUMBER else key[1] // 1), -CEILING), CEILING)
    radius = abs(middle) * DOUBLE_ERROR + 1 / CEILING
    return key[0], middle - radius, middle + radius


def _ranks_by_bounds(ids: Array, lows: Array, highs: Array, terms: Terms) -> Array:
    """Rank values of one class. Each run of overlapping bounds is ordered by `sort_key`, unless all are exact."""
    order = lows.argsort()
    lows, highs = lows.take(order), highs.take(order)
    is_first = np.append(True, np.maximum.accumulate(highs)[:-1] < lows[1:])
    ranks = np.maximum.accumulate(np.arange(len(ids)) * is_first)
    is_doubtful = (np.bincount(ranks) > 1) & (np.bincount(ranks, highs > lows) > 0)
    if len(rows := is_doubtful.take(ranks).nonzero()[0]):
        exact, runs = _ranks_by_key(ids.take(order.take(rows)), terms), ranks.take(rows)
        least = np.full(len(ids), len(ids))
        np.minimum.at(least, runs, exact)
        ranks[rows] += exact - least.take(runs)
    result = np.empty(len(ids), np.int64)
    result[order] = ranks
    return result


def _ranks_by_text(ids: Array, terms: Terms) -> Array:
    """Rank blank nodes, IRIs or strings by a merge sort. It starts from the order of the ids, which is often near."""
    by_id = ids.argsort()
    ids = ids.take(by_id)
    spans, order, width = _find_spans(terms.arrays, ids), np.arange(len(ids)), 1
    while width < len(ids):
        terms.meter.spend(CALL_WORK + _COMPARISON_WORK * _merge_runs(terms.arrays, ids, spans, order, width))
        width *= 2
    ranks = np.empty(len(ids), np.int64)
    ranks[by_id.take(order)] = np.arange(len(ids))
    return ranks


@inline
def _spans_of(arrays: Arrays, term: int) -> tuple[int, int, int, int]:
    """Return one row of `_find_spans`."""
    text, (start, end) = text_of(arrays, term), span_of(arrays, term)
    if text[start] != QUOTE:
        return start, end - (text[start] == OPENING), end, end
    close = end - 1
    while text[close] != QUOTE:
        close -= 1
    return start + 1, close, min(close + (3 if text[end - 1] == CLOSING else 2), end), end


@kernel
def _find_spans(arrays: Arrays, ids: Array) -> Array:
    """Return int64 (terms, 4): where each term's own text starts and ends, and then its language or datatype."""
    spans = np.empty((len(ids), 4), np.int64)
    for row in range(len(ids)):
        spans[row, _START], spans[row, _CLOSE], spans[row, _TAG], spans[row, _END] = _spans_of(arrays, ids[row])
    return spans


@loop
def _is_before(arrays: Arrays, ids: Array, spans: Array, row: int, other: int) -> bool:
    text, other_text = text_of(arrays, ids[row]), text_of(arrays, ids[other])
    for part in _START, _TAG:
        outcome = compare_spans(
            text, spans[row, part], spans[row, part + 1], other_text, spans[other, part], spans[other, part + 1]
        )
        if outcome != EQUAL:
            return outcome == LESS
    return False


@kernel
def _merge_runs(arrays: Arrays, ids: Array, spans: Array, order: Array, width: int) -> int:
    """Merge each two neighbouring sorted runs of `width` rows in `order`. Return the number of comparisons."""
    waiting, comparisons = np.empty(width, np.int64), 0
    for middle in range(width, len(order), 2 * width):
        start, end, step = middle, min(middle + width, len(order)), 1
        while start > middle - width and _is_before(arrays, ids, spans, order[middle], order[start - 1]):
            start, step = max(start - step, middle - width), 2 * step  # What comes before `start` is in its place.
        for place in range(middle - start):
            waiting[place] = order[start + place]
        left, right = 0, middle
        while left < middle - start:
            if right < end and _is_before(arrays, ids, spans, order[right], waiting[left]):
                order[start + left + right - middle], right = order[right], right + 1
            else:
                order[start + left + right - middle], left = waiting[left], left + 1
        comparisons += 1 + left + right - middle
    return comparisons
