"""SPARQL's aggregates over the groups of a table whose rows have weights."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial

import numpy as np

from gnce.errors import QueryError
from gnce.execute.filters.ordering import order_rows
from gnce.execute.filters.rows import group_rows, sum_by
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.numeric import Array
from gnce.rdf.values.arithmetic import calculate, rounded
from gnce.rdf.values.value import (
    BLANK,
    DATATYPES,
    DECIMAL,
    INTEGER,
    MAX_DIGITS,
    NUMBERS,
    ExpressionError,
    Value,
    string,
    type_error,
)
from gnce.sparql.algebra import Aggregate
from gnce.sparql.expressions.context import MAX_STRING_LENGTH, check_length

_BOTH_COLUMNS = np.arange(2, dtype=np.int64)


_Weighted = Sequence[tuple[Value, int | float]]
"""One group's distinct values, each with the number of solutions that have it. In a sample, that may be a fraction."""


def aggregate(
    node: Aggregate, ids: Array | None, weights: Array, groups: Array, group_count: int, terms: Terms
) -> Array:
    """Return the int32 id of each group's result, or UNBOUND on an error.

    Row i has the argument's value `ids[i]`, is in the group `groups[i]`, and stands for `weights[i]` equal rows.
    Weights are float64, or Python's ints. `ids` is None for COUNT(*), and for COUNT(DISTINCT *), whose rows must be
    distinct already.
    """
    terms.meter.spend(len(groups) * (24 if node.name == "COUNT" else 200))
    if node.is_distinct:
        if ids is not None:
            firsts, _ = _distinct_pairs(groups, ids)
            ids, groups = ids[firsts], groups[firsts]
        weights = np.ones(len(groups))
    if ids is None:
        return _count_ids(_sums(weights, groups, group_count), terms)
    is_bound = ids >= 0
    if node.name == "COUNT":
        return _count_ids(_sums(weights[is_bound], groups[is_bound], group_count), terms)
    if node.name == "SAMPLE":
        return _first_of_each(ids[is_bound], groups[is_bound], group_count)
    if node.name in ("MIN", "MAX"):
        order = order_rows([(ids, node.name == "MAX")], terms)
        results = _first_of_each(ids[order], groups[order], group_count)
    else:
        results = _compute(node, ids[is_bound], weights[is_bound], groups[is_bound], group_count, terms)
    results[groups[~is_bound]] = UNBOUND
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
    distinct, places = np.unique(counts if counts.dtype == object else np.rint(counts), return_inverse=True)
    texts = [f'"{int(count)}"^^{DATATYPES[INTEGER]}' for count in distinct.tolist()]
    return np.array(terms.ids_of(texts), np.int32)[places]


def _first_of_each(ids: Array, groups: Array, group_count: int) -> Array:
    """Return each group's first id, or UNBOUND for a group with no rows."""
    present, firsts = np.unique(groups, return_index=True)
    results = np.full(group_count, UNBOUND, np.int32)
    results[present] = ids[firsts]
    return results


def _compute(node: Aggregate, ids: Array, weights: Array, groups: Array, group_count: int, terms: Terms) -> Array:
    """Evaluate SUM, AVG or GROUP_CONCAT in Python, one group at a time."""
    functions: dict[str, Callable[[_Weighted], Value]] = {
        "SUM": _total,
        "AVG": _average,
        "GROUP_CONCAT": partial(_concatenation, separator=node.separator),
    }
    firsts, pairs = _distinct_pairs(groups, ids)
    members: list[list[tuple[Value, int | float]]] = [[] for _ in range(group_count)]
    rows = groups[firsts].tolist(), ids[firsts].tolist(), _sums(weights, pairs, len(firsts)).tolist()
    for group, term, weight in zip(*rows, strict=True):
        members[group].append((terms.value(term), weight))
    results = np.full(group_count, UNBOUND, np.int32)
    for group, values in enumerate(members):
        try:
            results[group] = terms.id_of_value(functions[node.name](values))
        except ExpressionError:
            continue
    return results


# The aggregates that compute on the values of one group


def _number(weight: int | float) -> Value:
    return Value(INTEGER, int(weight)) if weight == int(weight) else Value(DECIMAL, Decimal(repr(weight)))


def _weighted_sum(values: _Weighted) -> Value:
    result = Value(INTEGER, 0)
    for value, weight in values:
        if value.kind not in NUMBERS:
            raise type_error(value)
        result = calculate("+", result, value if weight == 1 else calculate("*", value, _number(weight)))
    return result


def _total(values: _Weighted) -> Value:
    """Evaluate SUM. A sum of integers is rounded to an integer even if the weights are fractions."""
    result = _weighted_sum(values)
    if result.kind == DECIMAL and all(value.kind == INTEGER for value, _ in values):
        return Value(INTEGER, int(rounded("ROUND", result).data))
    return result


def _average(values: _Weighted) -> Value:
    if not values:
        return Value(INTEGER, 0)
    return calculate("/", _weighted_sum(values), _number(sum(weight for _, weight in values)))


def _concatenation(values: _Weighted, separator: str) -> Value:
    if any(value.kind == BLANK for value, _ in values):
        raise ExpressionError
    repeated = [(value.lexical + separator, max(round(weight), 1)) for value, weight in values]
    check_length(sum(len(text) * times for text, times in repeated), "GROUP_CONCAT", 32 * MAX_STRING_LENGTH)
    return string("".join(text * times for text, times in repeated if text).removesuffix(separator))
