"""The quick lane's stages for comparisons and for tests of a term's kind. With no stage, scalar code does it all."""

from collections.abc import Sequence

import numpy as np

from gnce.execute.filters.lexical_forms import (
    ABSOLUTE_MARGIN,
    FAILED,
    FORMS,
    QUOTE,
    RELATIVE_MARGIN,
    TYPED,
    UNREAD,
    byte_at,
    locate,
)
from gnce.execute.filters.numeric_intervals import (
    AS_IS,
    KIND,
    MARGIN,
    NUMBER,
    VALUE,
    Measure,
    compare_measures,
    measure_constant,
)
from gnce.execute.filters.operands import Text, argument_of, column_of, measured_column, measured_operand, text_operand
from gnce.execute.filters.scalar import Scope
from gnce.execute.filters.text_tests import needle_stages
from gnce.execute.filters.texts import DATATYPE, compare_texts
from gnce.execute.filters.truth_values import ERROR, FALSE, TRUE, UNSURE, Stage
from gnce.index.searching import bisect
from gnce.jit.compiling import inline, kernel
from gnce.numeric import Array
from gnce.rdf.values.comparing import EQUAL, MIRRORED, OUTCOMES
from gnce.rdf.values.value import BLANK, DATATYPES, IRI, LANGUAGE_STRING, STRING, value_of
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import constant_string

# MERGED: Tests that need only ids and the forms of terms. Each kernel gives a uint8 verdict for each row of a table.


@kernel
def judge_forms(text: Array, offsets: Array, table: Array, column: int, by_form: bytes) -> Array:
    verdicts = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        verdicts[row] = by_form[locate(text, offsets, table[row, column])[0]]
    return verdicts


@kernel
def judge_members(text: Array, offsets: Array, table: Array, column: int, members: Array, has_string: bool) -> Array:
    """?x IN a list of IRIs and strings, as ascending int64 ids. A string against a typed literal may be an error."""
    verdicts = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        term = table[row, column]
        place = bisect(members, 0, len(members), term) if len(members) > 1 else 0
        if place < len(members) and members[place] == term:
            verdicts[row] = TRUE
        elif has_string and locate(text, offsets, term)[0] in (TYPED, UNREAD):
            verdicts[row] = UNSURE
        else:
            verdicts[row] = ERROR if term < 0 else FALSE
    return verdicts


@inline
def _ids_decide(text: Array, offsets: Array, first: int, second: int) -> bool:
    """Whether two terms are equal just if they are the same."""
    form = locate(text, offsets, first)[0]
    if form <= IRI or form == LANGUAGE_STRING:
        return True
    other = locate(text, offsets, second)[0]
    return other <= IRI or other == LANGUAGE_STRING or form == other == STRING


@kernel
def judge_equality(
    text: Array, offsets: Array, table: Array, left: int, right: int, first_node: int, nodes_end: int
) -> Array:
    """?a = ?b. The ids from `first_node` to before `nodes_end` are known to be equal only to themselves."""
    verdicts = np.empty(len(table), np.uint8)
    for row in range(len(table)):
        first, second = table[row, np.uint64(left)], table[row, np.uint64(right)]
        if first | second < 0:
            verdicts[row] = ERROR
        elif first_node <= first < nodes_end or _ids_decide(text, offsets, first, second):
            verdicts[row] = TRUE if first == second else FALSE
        else:
            verdicts[row] = UNSURE
    return verdicts


@kernel
def literals_end(text: Array, offsets: Array) -> int:
    """The id after the last literal's. Literals tend to be first, since ids follow the order of the spellings."""
    end = len(offsets) - 1
    while end > 0 and (offsets[end - 1] == offsets[end] or byte_at(text, offsets[end - 1]) != QUOTE):
        end -= 1
    return end


_ID_COST = 0.05
_LITERALS = (STRING, LANGUAGE_STRING, TYPED)
_EVERY_ID = 0, 1 << 31


def _by_form(true: Sequence[int], errors: Sequence[int] = ()) -> bytes:
    verdicts = dict.fromkeys(true, TRUE) | dict.fromkeys((*errors, FAILED), ERROR) | {UNREAD: UNSURE}
    return bytes(verdicts.get(form, FALSE) for form in range(FORMS))


_FORM_TESTS = {"ISIRI": _by_form([IRI]), "ISBLANK": _by_form([BLANK]), "ISLITERAL": _by_form(_LITERALS)}
_DATATYPE_TESTS = {DATATYPES[form]: _by_form([form], [BLANK, IRI]) for form in (STRING, LANGUAGE_STRING)}
_IS_NUMERIC = np.frombuffer(_by_form([NUMBER]), np.uint8)


def _is_constant(expression: Expression) -> bool:
    return isinstance(expression, str) and expression[0] != "?"


def _form_stage(column: int, by_form: bytes, scope: Scope) -> Stage:
    text, offsets, _ = scope.terms.dictionary
    return Stage(lambda table: judge_forms(text, offsets, table, column, by_form), 0.25)


def kind_stages(call: Call, scope: Scope) -> list[Stage]:
    """BOUND, isIRI, isBlank, isLiteral and isNumeric."""
    if (column := column_of(call.arguments[0], scope)) is None:
        return []
    if call.name == "BOUND":
        return [Stage(lambda table: (table[:, column] >= 0).view(np.uint8) * TRUE, _ID_COST)]
    if call.name == "ISNUMERIC":
        read, row_cost = measured_column(column, AS_IS, False, scope)
        return [Stage(lambda table: _IS_NUMERIC[read(table)[:, KIND].astype(np.intp)], row_cost)]
    return [_form_stage(column, _FORM_TESTS[call.name], scope)]


def same_term_stages(call: Call, scope: Scope) -> list[Stage]:
    left, right = call.arguments[::-1] if _is_constant(call.arguments[0]) else call.arguments
    if (column := column_of(left, scope)) is None:
        return []
    if (other := column_of(right, scope)) is not None:
        text, offsets, _ = scope.terms.dictionary
        return [Stage(lambda table: judge_equality(text, offsets, table, column, other, *_EVERY_ID), _ID_COST)]
    return [_members_stage(column, [str(right)], False, scope)] if _is_constant(right) else []


def _members_stage(column: int, members: list[str], has_string: bool, scope: Scope) -> Stage:
    text, offsets, _ = scope.terms.dictionary
    ids = np.array(sorted(scope.terms.ids_of(members)), np.int64)
    row_cost = 0.25 if has_string or len(members) > 1 else _ID_COST
    return Stage(lambda table: judge_members(text, offsets, table, column, ids, has_string), row_cost)


def _equality_stage(left: int, right: int, scope: Scope) -> Stage:
    text, offsets, _ = scope.terms.dictionary
    first_node = rows_to_go = term_count = scope.terms.term_count

    def run(table: Array) -> Array:
        nonlocal first_node, rows_to_go
        if 0 <= rows_to_go < len(table):  # By now, a pass over the terms costs less than looking up each row's has.
            first_node = literals_end(text, offsets)
        rows_to_go -= len(table)
        return judge_equality(text, offsets, table, left, right, first_node, term_count)

    return Stage(run, _ID_COST)


def comparison_stages(call: Call, scope: Scope) -> list[Stage]:
    """= < <= >= >"""
    symbol, (left, right) = call.name, call.arguments
    if _is_constant(left):
        symbol, left, right = MIRRORED[symbol], right, left
    outcomes, column = OUTCOMES[symbol], column_of(left, scope)
    if isinstance(right, str) and _is_constant(right) and not (right[0] == '"' and right[-1] == ">"):
        if symbol == "=" and column is not None:
            return [_members_stage(column, [right], right[-1] == '"', scope)]
        if symbol == "=" and right[0] == "<":
            return _datatype_stages(column_of(argument_of(left, "DATATYPE"), scope), right, scope)
        return needle_stages(text_operand(left, scope), outcomes, constant_string(right), scope)
    stages = [] if _is_constant(right) else _pair_stages(left, right, outcomes, scope)
    if (first := measured_operand(left, scope)) and (second := measured_operand(right, scope)):
        row_cost = first.row_cost + second.row_cost + 0.25
        stages.append(
            Stage(lambda table: compare_measures(first.read(table), second.read(table), outcomes, len(table)), row_cost)
        )
    return stages


def _datatype_stages(column: int | None, datatype: str, scope: Scope) -> list[Stage]:
    if column is None:
        return []
    if datatype in _DATATYPE_TESTS:
        return [_form_stage(column, _DATATYPE_TESTS[datatype], scope)]
    return needle_stages(Text(column, DATATYPE, 0), EQUAL, datatype, scope)


def _pair_stages(left: Expression, right: Expression, outcomes: int, scope: Scope) -> list[Stage]:
    """For two variables, or the same function of two."""
    first, second = text_operand(left, scope), text_operand(right, scope)
    if first is None or second is None or first.source != second.source or first.folds or second.folds:
        return []
    if outcomes == EQUAL and isinstance(left, str):
        return [_equality_stage(first.column, second.column, scope)]
    text, offsets, _ = scope.terms.dictionary
    arguments = first.column, second.column, first.source, outcomes
    return [Stage(lambda table: compare_texts(text, offsets, table, *arguments), 1.0)]


def membership_stages(call: Call, scope: Scope) -> list[Stage]:
    """A variable IN a list of IRIs, strings, numbers and dates, of any length."""
    column, members = column_of(call.arguments[0], scope), call.arguments[1:]
    if column is None or not members or not all(map(_is_constant, members)):
        return []
    by_id: list[str] = []
    by_kind: dict[int, list[Measure]] = {}
    for member in map(str, members):
        if member[0] != '"' or member[-1] != ">":
            by_id.append(member)
        elif constant := measure_constant(value_of(member)):
            by_kind.setdefault(constant[2], []).append(constant)
        else:
            return []
    among_ids = _members_stage(column, by_id, any(member[-1] == '"' for member in by_id), scope)
    if not by_kind:
        return [among_ids]
    read, _ = measured_column(column, AS_IS, False, scope)
    lists = [_with_even_margins(constants) for constants in by_kind.values()]

    def run(table: Array) -> Array:
        verdicts, measures = among_ids.run(table), read(table)
        for constants in lists:
            above = constants[:, VALUE].searchsorted(measures[:, VALUE])
            for nearest in above - 1, above:
                neighbours = constants.take(nearest, 0, mode="clip")
                np.maximum(verdicts, compare_measures(measures, neighbours, EQUAL, len(table)), out=verdicts)
        return verdicts

    return [Stage(run, 1.0 + 2 * len(lists))]


def _with_even_margins(constants: list[Measure]) -> Array:
    """Sorted, and such that a value within any constant's margin is within that of a neighbour."""
    measures = np.array(sorted(constants))
    if widest := measures[:, MARGIN].max():
        is_number = constants[0][2] == NUMBER
        measures[:, MARGIN] = 2 * (abs(measures[:, VALUE]) * RELATIVE_MARGIN + ABSOLUTE_MARGIN) if is_number else widest
    return measures
