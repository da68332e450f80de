"""The fast paths of comparisons, IN, sameTerm and the tests of a term's type, such as isIRI.

Each function named `..._fast_paths` returns the predicates to try in turn, or none if the call has no fast path.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gnce.execute.filters.computed_terms import Arrays, prefetch_terms
from gnce.execute.filters.decimals import compare_decimals
from gnce.execute.filters.lexical_forms import (
    ABSOLUTE_ERROR,
    FAILED,
    QUOTE,
    RELATIVE_ERROR,
    TYPE_COUNT,
    TYPED,
    UNPARSED,
    byte_at,
    locate,
)
from gnce.execute.filters.numeric_intervals import (
    AS_IS,
    IS_ORDERED,
    KIND,
    MIDPOINT,
    NUMBER,
    RADIUS,
    Interval,
    compare_intervals,
    constant_interval,
)
from gnce.execute.filters.operands import (
    INTERVAL_WORK,
    NumericSource,
    TextOperand,
    argument_of,
    column_of,
    is_constant,
    numeric_column,
    numeric_operand,
    text_operand,
)
from gnce.execute.filters.predicates import ERROR, FALSE, TRUE, UNDECIDED, Predicate, Scope
from gnce.execute.filters.terms import CALL_WORK
from gnce.execute.filters.text_matching import DATATYPE, compare_texts
from gnce.execute.filters.text_predicates import needle_fast_paths
from gnce.index.dictionary import as_dictionary, dictionary_size, term_bytes, term_span
from gnce.index.searching import bisect
from gnce.jit.compiling import inline, kernel
from gnce.numeric import Array
from gnce.rdf.values.comparing import EQUAL, MIRRORED, OUTCOMES
from gnce.rdf.values.value import BLANK, DATATYPES, IRI, LANGUAGE_STRING, STRING, value_of
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import constant_string

_ID_WORK, _TYPE_WORK, _TEXT_WORK = 1.0, 6.0, 20.0
"""The work for each row of a test that reads only ids, that reads types, and that compares two texts."""
_MANY_TIES = 8
"""Fewer near ties are left to Python, which is slower for each but has less of a fixed cost."""
_LITERALS = (STRING, LANGUAGE_STRING, TYPED)
_EVERY_ID = 0, 1 << 31


def _by_type(true: Sequence[int], errors: Sequence[int] = ()) -> bytes:
    """Return a truth value for each term type: TRUE for those in `true`, ERROR for those in `errors`, and else FALSE.

    FAILED always gives ERROR, and UNPARSED gives UNDECIDED.
    """
    truths = dict.fromkeys(true, TRUE) | dict.fromkeys((*errors, FAILED), ERROR) | {UNPARSED: UNDECIDED}
    return bytes(truths.get(term_type, FALSE) for term_type in range(TYPE_COUNT))


_TYPE_TESTS = {"ISIRI": _by_type([IRI]), "ISBLANK": _by_type([BLANK]), "ISLITERAL": _by_type(_LITERALS)}
_DATATYPE_TESTS = {DATATYPES[term_type]: _by_type([term_type], [BLANK, IRI]) for term_type in (STRING, LANGUAGE_STRING)}
_IS_NUMERIC = np.frombuffer(_by_type([NUMBER]), np.uint8)


# Kernels


@kernel
def _look_up_types(arrays: Arrays, table: Array, column: int, by_type: bytes) -> Array:
    """Return the truth values (rows,) of a test that depends only on the type of a column's term, such as isIRI.

    by_type[t] is the truth value for the term type t, as `locate` returns it.
    """
    truths = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        prefetch_terms(arrays, table, row, column)
        truths[row] = by_type[locate(arrays, table[row, column])[0]]
    return truths


@kernel
def _test_membership(arrays: Arrays, table: Array, column: int, members: Array, has_string: bool) -> Array:
    """Return the truth values (rows,) of `?x IN (members)`, by a binary search for each id of a column.

    `members` holds ascending int64 ids, of terms that are equal only to themselves, such as IRIs and strings. An
    unbound ?x is an ERROR. `has_string` says that a member is a string with no language. Comparing that with a typed
    literal may be an error, so such a row is UNDECIDED.
    """
    truths = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        if has_string:
            prefetch_terms(arrays, table, row, column)
        term = table[row, column]
        place = bisect(members, 0, len(members), term) if len(members) > 1 else 0
        if place < len(members) and members[place] == term:
            truths[row] = TRUE
        elif has_string and locate(arrays, term)[0] in (TYPED, UNPARSED):
            truths[row] = UNDECIDED
        else:
            truths[row] = ERROR if term < 0 else FALSE
    return truths


@inline
def _is_equal_only_if_same(arrays: Arrays, first: int, second: int) -> bool:
    """Return whether `=` on two terms is just the comparison of their ids.

    It is if either is a blank node, an IRI or a string with a language, or if both are strings.
    """
    term_type = locate(arrays, first)[0]
    if term_type <= IRI or term_type == LANGUAGE_STRING:
        return True
    other = locate(arrays, second)[0]
    return other <= IRI or other == LANGUAGE_STRING or term_type == other == STRING


@kernel
def _test_equality(arrays: Arrays, table: Array, left: int, right: int, first_node: int, nodes_end: int) -> Array:
    """Return the truth values (rows,) of `?a = ?b` for the columns `left` and `right`, by comparing ids.

    A row is an ERROR if either is unbound, and UNDECIDED if the values matter, as for two numbers. The ids in
    [first_node, nodes_end) are known to be equal only to themselves, so their text is not read. With every id in that
    range, this is sameTerm.
    """
    truths = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        first, second = table[row, np.uint64(left)], table[row, np.uint64(right)]
        if first | second < 0:
            truths[row] = ERROR
        elif first_node <= first < nodes_end:
            truths[row] = TRUE if first == second else FALSE
        else:
            prefetch_terms(arrays, table, row, left)
            prefetch_terms(arrays, table, row, right)
            is_by_id = _is_equal_only_if_same(arrays, first, second)
            truths[row] = UNDECIDED if not is_by_id else TRUE if first == second else FALSE
    return truths


@kernel
def _literals_end(arrays: Arrays) -> int:
    """Return one more than the highest id of a literal, or 0 if the graph has none.

    It scans down from the last id. Literals tend to come first, since ids follow the order of the terms' texts and a
    quote sorts before < and _.
    """
    dictionary = as_dictionary(arrays)
    text = term_bytes(dictionary)
    for term in range(dictionary_size(dictionary) - 1, -1, -1):
        start, end = term_span(dictionary, term)
        if end > start and byte_at(text, start) == QUOTE:
            return term + 1
    return 0


# Recognizing the calls that have a fast path


def _by_kernel(test: Callable[..., Array], row_cost: float, scope: Scope, *arguments: Any) -> Predicate:
    """Return the predicate that charges for a table, and calls test(arrays, table, *arguments)."""
    terms = scope.terms

    def run(table: Array) -> Array:
        terms.meter.spend(CALL_WORK + row_cost * len(table))
        return test(terms.arrays, table, *arguments)

    return Predicate(run, row_cost)


def _test_bound(arrays: Arrays, table: Array, column: int) -> Array:
    return (table[:, column] >= 0).view(np.uint8) * TRUE


def _type_predicate(column: int, by_type: bytes, scope: Scope) -> Predicate:
    return _by_kernel(_look_up_types, _TYPE_WORK, scope, column, by_type)


def type_fast_paths(call: Call, scope: Scope) -> list[Predicate]:
    """Return the fast path of BOUND, isIRI, isBlank, isLiteral or isNumeric of a variable."""
    if (column := column_of(call.arguments[0], scope)) is None:
        return []
    if call.name == "BOUND":
        return [_by_kernel(_test_bound, _ID_WORK, scope, column)]
    if call.name == "ISNUMERIC":
        read, row_cost = numeric_column(NumericSource(column, AS_IS, False), scope)
        return [Predicate(lambda table: _IS_NUMERIC[read(table)[:, KIND].astype(np.intp)], row_cost)]
    return [_type_predicate(column, _TYPE_TESTS[call.name], scope)]


def same_term_fast_paths(call: Call, scope: Scope) -> list[Predicate]:
    """Return the fast path of sameTerm, of a variable and a variable or a constant."""
    left, right = call.arguments[::-1] if is_constant(call.arguments[0]) else call.arguments
    if (column := column_of(left, scope)) is None:
        return []
    if (other := column_of(right, scope)) is not None:
        return [_by_kernel(_test_equality, _ID_WORK, scope, column, other, *_EVERY_ID)]
    return [_membership_predicate(column, [str(right)], False, scope)] if is_constant(right) else []


def _membership_predicate(column: int, members: list[str], has_string: bool, scope: Scope) -> Predicate:
    ids = np.array(sorted(scope.terms.ids_of(members)), np.int64)
    row_cost = _TYPE_WORK * has_string + _ID_WORK * len(members).bit_length()
    return _by_kernel(_test_membership, row_cost, scope, column, ids, has_string)


def _equality_predicate(left: int, right: int, scope: Scope) -> Predicate:
    """Return the predicate `?a = ?b` for two columns."""
    terms = scope.terms
    first_node, rows_to_go = terms.term_count, terms.term_count * _ID_WORK / _TYPE_WORK

    def run(table: Array) -> Array:
        nonlocal first_node, rows_to_go
        if 0 <= rows_to_go < len(table):  # Reading each row's text has now cost as much as this one pass.
            terms.meter.spend(_ID_WORK * terms.term_count)
            first_node = _literals_end(terms.arrays)
        rows_to_go -= len(table)
        are_nodes = rows_to_go < 0 and table[:, left].min(initial=first_node) >= first_node
        terms.meter.spend(CALL_WORK + (_ID_WORK if are_nodes else _TYPE_WORK) * len(table))
        return _test_equality(terms.arrays, table, left, right, first_node, terms.term_count)

    return Predicate(run, _TYPE_WORK)


def comparison_fast_paths(call: Call, scope: Scope) -> list[Predicate]:
    """Return the fast paths of = < <= >= or >: by id, by text or by numeric interval, as the operands allow."""
    symbol, (left, right) = call.name, call.arguments
    if is_constant(left):
        symbol, left, right = MIRRORED[symbol], right, left
    outcomes, column = OUTCOMES[symbol], column_of(left, scope)
    if isinstance(right, str) and is_constant(right) and not (right[0] == '"' and right[-1] == ">"):
        if symbol == "=" and column is not None:
            return [_membership_predicate(column, [right], right[-1] == '"', scope)]
        if symbol == "=" and right[0] == "<":
            return _datatype_fast_paths(column_of(argument_of(left, "DATATYPE"), scope), right, scope)
        return needle_fast_paths(text_operand(left, scope), outcomes, constant_string(right), scope)
    fast_paths = [] if is_constant(right) else _pair_fast_paths(left, right, outcomes, scope)
    if not (first := numeric_operand(left, scope)) or not (second := numeric_operand(right, scope)):
        return fast_paths

    def run(table: Array) -> Array:
        scope.terms.meter.spend(CALL_WORK + INTERVAL_WORK * len(table))
        truths = compare_intervals(first.read(table), second.read(table), outcomes, len(table))
        if len(table) >= _MANY_TIES and UNDECIDED in truths.tobytes():
            rows = (truths == UNDECIDED).nonzero()[0]
            if column is not None and (other := column_of(right, scope)) is not None:  # Only NaN differs from itself.
                is_same = table[rows, column] == table[rows, other]
                is_same &= IS_ORDERED.take(first.read(table)[rows, KIND].astype(np.intp))
                truths[rows[is_same]], rows = TRUE if outcomes & EQUAL else FALSE, rows[~is_same]
            if len(rows) >= _MANY_TIES:
                truths[rows] = compare_decimals(left, right, outcomes, scope, table.take(rows, 0))
        return truths

    return [*fast_paths, Predicate(run, first.row_cost + second.row_cost + INTERVAL_WORK)]


def _datatype_fast_paths(column: int | None, datatype: str, scope: Scope) -> list[Predicate]:
    """Return the fast path of `DATATYPE(?x) = datatype`."""
    if column is None:
        return []
    if datatype in _DATATYPE_TESTS:
        return [_type_predicate(column, _DATATYPE_TESTS[datatype], scope)]
    return needle_fast_paths(TextOperand(column, DATATYPE, 0), EQUAL, datatype, scope)


def _pair_fast_paths(left: Expression, right: Expression, outcomes: int, scope: Scope) -> list[Predicate]:
    """Return the fast path that compares the ids or texts of two variables, or the same selector of each."""
    first, second = text_operand(left, scope), text_operand(right, scope)
    if first is None or second is None or first.selector != second.selector or first.fold_case or second.fold_case:
        return []
    if outcomes == EQUAL and isinstance(left, str):
        return [_equality_predicate(first.column, second.column, scope)]
    return [_by_kernel(compare_texts, _TEXT_WORK, scope, first.column, second.column, first.selector, outcomes)]


def membership_fast_paths(call: Call, scope: Scope) -> list[Predicate]:
    """Return the fast path for a variable IN a list of IRIs, strings, numbers and dates, of any length.

    IRIs and strings are found by id. A number or a date is compared with the nearest constant of its kind on each side.
    """
    column, members = column_of(call.arguments[0], scope), call.arguments[1:]
    if column is None or not members or not all(map(is_constant, members)):
        return []
    by_id: list[str] = []
    by_kind: dict[int, list[Interval]] = {}
    for member in map(str, members):
        if member[0] != '"' or member[-1] != ">":
            by_id.append(member)
        elif constant := constant_interval(value_of(member)):
            by_kind.setdefault(constant[2], []).append(constant)
        else:
            return []
    among_ids = _membership_predicate(column, by_id, any(member[-1] == '"' for member in by_id), scope)
    if not by_kind:
        return [among_ids]
    read, _ = numeric_column(NumericSource(column, AS_IS, False), scope)
    lists = [_with_even_radii(constants) for constants in by_kind.values()]

    def run(table: Array) -> Array:
        scope.terms.meter.spend(len(lists) * (6 * CALL_WORK + _TEXT_WORK * len(table)))
        truths, intervals = among_ids.run(table), read(table)
        for constants in lists:
            above = constants[:, MIDPOINT].searchsorted(intervals[:, MIDPOINT])
            for nearest in above - 1, above:
                neighbours = constants.take(nearest, 0, mode="clip")
                np.maximum(truths, compare_intervals(intervals, neighbours, EQUAL, len(table)), out=truths)
        return truths

    return [Predicate(run, _TEXT_WORK * (1 + len(lists)))]


def _with_even_radii(constants: list[Interval]) -> Array:
    """Sort the intervals, and widen them so that a value that touches any of them touches one of the two nearest."""
    intervals = np.array(sorted(constants))
    if widest := intervals[:, RADIUS].max():
        is_number = constants[0][2] == NUMBER
        intervals[:, RADIUS] = (
            2 * (abs(intervals[:, MIDPOINT]) * RELATIVE_ERROR + ABSOLUTE_ERROR) if is_number else widest
        )
    return intervals
