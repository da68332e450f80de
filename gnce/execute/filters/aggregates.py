"""SPARQL's aggregates over the groups of a table whose rows have weights."""

from collections.abc import Callable

import numpy as np

from gnce.errors import QueryError
from gnce.execute.filters.computed_terms import text_sizes
from gnce.execute.filters.decimals import LIMIT, ids_of_quotients
from gnce.execute.filters.ordering import row_ranks
from gnce.execute.filters.predicates import UNKNOWN_RESULT
from gnce.execute.filters.rows import group_rows, sum_by
from gnce.execute.filters.sums import Weighted, average, sum_ids, total
from gnce.execute.filters.terms import CALL_WORK, UNBOUND, VALUE_WORK, Terms
from gnce.index.sorting import LOW_BITS
from gnce.numeric import Array
from gnce.rdf.terms import literal
from gnce.rdf.values.value import DATATYPES, INTEGER, MAX_DIGITS, ExpressionError, Value, term_of
from gnce.sparql.algebra import Aggregate
from gnce.sparql.expressions.context import MAX_STRING_LENGTH, check_length

_BOTH_COLUMNS = np.arange(2, dtype=np.int64)
_FEW_GROUPS = 4
"""Up to so many counts are written in Python, which is slower for each but has no fixed cost."""
_ROW_WORK, _PAIR_WORK, _ROW_BYTES = 3, 15, 40
"""The work of one pass over a row, and of finding it among the distinct (group, id). And a row's temporary bytes."""
_MEMBER_WORK, _MEMBER_BYTES = 300, 150
"""The work and the bytes of listing one value of a group in Python."""
_JOINING_WORK, _TEXT_COPIES = 1, 10
"""The work of each byte of GROUP_CONCAT, and how many copies of the results exist at once."""


def aggregate(
    node: Aggregate, ids: Array | None, weights: Array, groups: Array, group_count: int, terms: Terms
) -> Array:
    """Return the int32 id of each group's result, or UNBOUND on an error.

    Row i has the argument's value `ids[i]`, is in the group `groups[i]`, and stands for `weights[i]` equal rows.
    Weights are float64, or Python's ints. `ids` is None for COUNT(*), and for COUNT(DISTINCT *), whose rows must be
    distinct already.
    """
    terms.meter.spend(6 * CALL_WORK + _ROW_WORK * (1 + 2 * node.is_distinct) * len(groups) + group_count)
    terms.meter.require_room(_ROW_BYTES * (len(groups) + group_count))
    if node.is_distinct:
        if ids is not None and node.name in ("COUNT", "SUM", "AVG"):
            pairs = np.sort(groups.astype(np.int64) << 32 | ids + 1)
            pairs = pairs[np.diff(pairs, prepend=-1) > 0]
            ids, groups = (pairs & LOW_BITS).astype(np.int32) - 1, pairs >> 32
        elif ids is not None:
            terms.meter.spend(_PAIR_WORK * len(ids))
            firsts, _ = _distinct_pairs(groups, ids)
            ids, groups = ids[firsts], groups[firsts]
        weights = np.ones(len(groups))
    failed = groups[:0]
    if ids is not None and ids.min(initial=0) < 0:
        is_bound = ids >= 0
        ids, weights, groups, failed = ids[is_bound], weights[is_bound], groups[is_bound], groups[~is_bound]
    if ids is None or node.name == "COUNT":
        return _count_ids(_sums(weights, groups, group_count), terms)
    if node.name == "SAMPLE":
        return _first_of_each(ids, 0, groups, group_count)
    if node.name in ("MIN", "MAX"):
        results = _first_of_each(ids, row_ranks(ids, node.name == "MAX", terms), groups, group_count)
    elif node.name == "GROUP_CONCAT":
        results = _concatenations(node.separator, ids, weights, groups, group_count, terms)
    else:
        results = sum_ids(node.name == "AVG", ids, weights, groups, group_count, terms)
        _finish_in_python(average if node.name == "AVG" else total, results, ids, weights, groups, terms)
    results[failed] = UNBOUND
    return results


def _distinct_pairs(groups: Array, ids: Array) -> tuple[Array, Array]:
    """Return the first row of each distinct (group, id), and the number of each row's pair."""
    pairs = np.empty((len(ids), 2), np.int32)
    pairs[:, 0], pairs[:, 1] = groups, ids
    return group_rows(pairs, _BOTH_COLUMNS)[::-1]


def _sums(weights: Array, groups: Array, group_count: int) -> Array:
    sums = sum_by(groups, weights, group_count)
    if sums.max(initial=0) >= 10**MAX_DIGITS if sums.dtype == object else not np.isfinite(sums).all():
        raise _too_many_solutions()
    return sums


def _too_many_solutions() -> QueryError:
    return QueryError("A group has over 1e308 solutions, too many to aggregate. Join the query's separate patterns.")


def _count_ids(counts: Array, terms: Terms) -> Array:
    """Return the id of each count as an xsd:integer, rounded to the nearest."""
    if counts.dtype != object:
        counts = np.rint(counts)
    if len(counts) > _FEW_GROUPS and counts.max() < LIMIT:
        return ids_of_quotients(counts.astype(np.int64), np.array(1), np.full(len(counts), INTEGER), terms)
    terms.meter.spend(VALUE_WORK * len(counts))
    return np.array(terms.ids_of([f'"{int(count)}"^^{DATATYPES[INTEGER]}' for count in counts.tolist()]), np.int32)


def _first_of_each(ids: Array, ranks: Array | int, groups: Array, group_count: int) -> Array:
    """Return the first id of the lowest rank in each group, or UNBOUND for a group with no rows."""
    least = np.full(group_count, LOW_BITS >> 1 << 32 | len(ids))
    np.minimum.at(least, groups, ranks << 32 | np.arange(len(ids)))
    return np.append(ids, UNBOUND).astype(np.int32).take(least & LOW_BITS)


def _members(ids: Array, weights: Array, groups: Array, terms: Terms) -> tuple[Array, Array, Array]:
    """Return (ids, weights, groups) with equal rows merged, and charge for listing them in Python."""
    terms.meter.spend(_PAIR_WORK * len(ids))
    firsts, pairs = _distinct_pairs(groups, ids)
    terms.meter.spend(_MEMBER_WORK * len(firsts))
    terms.meter.require_room(_MEMBER_BYTES * len(firsts))
    return ids[firsts], _sums(weights, pairs, len(firsts)), groups[firsts]


def _finish_in_python(
    function: Callable[[Weighted], Value], results: Array, ids: Array, weights: Array, groups: Array, terms: Terms
) -> None:
    """Replace each UNKNOWN_RESULT among the groups' results by the function's."""
    is_left = results == UNKNOWN_RESULT
    if not is_left.any():
        return
    rows = is_left.take(groups).nonzero()[0]
    ids, weights, groups = _members(ids.take(rows), weights.take(rows), groups.take(rows), terms)
    members: dict[int, list[tuple[Value, int | float]]] = {group: [] for group in is_left.nonzero()[0].tolist()}
    terms.meter.spend(2 * VALUE_WORK * (len(ids) + len(members)))
    for term, weight, group in zip(ids.tolist(), weights.tolist(), groups.tolist(), strict=True):
        members[group].append((terms.value(term), weight))
    texts: list[str | None] = []
    for values in members.values():
        try:
            texts.append(term_of(function(values)))
        except ExpressionError:
            texts.append(None)
    results[is_left] = terms.ids_of_results(texts)


def _concatenations(separator: str, ids: Array, weights: Array, groups: Array, count: int, terms: Terms) -> Array:
    """Evaluate GROUP_CONCAT. Its text is measured and charged before any is built, and stays escaped throughout."""
    separator = literal(separator)[1:-1]
    times = np.maximum(np.rint(np.minimum(weights, LOW_BITS).astype(float)), 1)
    distinct, places = np.unique(ids.astype(np.int32), return_inverse=True)
    sizes = text_sizes(terms.arrays, distinct.reshape(-1, 1), 0)
    terms.meter.spend(_PAIR_WORK * len(ids) + VALUE_WORK * (len(distinct) + count) + int(sizes.sum()))
    terms.meter.require_room(int(sizes.sum()))
    texts = [_escaped_text(term, terms) for term in distinct.tolist()]
    lengths = np.array([len(text or "") + len(separator) for text in texts], float)
    lengths = np.bincount(groups, lengths.take(places) * times, count)
    check_length(lengths.max(initial=0), "GROUP_CONCAT", 32 * MAX_STRING_LENGTH)
    terms.meter.require_room(_TEXT_COPIES * lengths.sum())
    terms.meter.spend(_JOINING_WORK * lengths.sum())
    parts: list[list[str]] = [[] for _ in range(count)]
    pieces, failed = [(text or "") + separator for text in texts], set()
    for place, repeats, group in zip(*(own.tolist() for own in _members(places, times, groups, terms)), strict=True):
        parts[group].append(pieces[place] * int(repeats))
        if texts[place] is None:
            failed.add(group)
    return terms.ids_of_results(
        [None if group in failed else f'"{"".join(own).removesuffix(separator)}"' for group, own in enumerate(parts)]
    )


def _escaped_text(term: int, terms: Terms) -> str | None:
    """Return a term's STR as it stands between a literal's quotes, or None for a blank node."""
    text = terms.text(term)
    if text[0] == '"':
        return text[1 : text.rindex('"')]
    return literal(terms.value(term).data)[1:-1] if text[0] == "<" else None
