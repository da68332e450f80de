"""Compiling an expression for whole tables: a test to a Predicate, and any other to a Compute.

A call first tries its fast paths, and leaves the rows that they cannot decide to scalar evaluation. An argument that a
fast path cannot read is computed beforehand, as a column of its own.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from gnce.execute.filters import term_predicates, text_predicates
from gnce.execute.filters.decimals import ROUNDINGS, decimal_computation
from gnce.execute.filters.operands import ARITHMETIC, FUNCTIONS
from gnce.execute.filters.predicates import (
    ERROR,
    FALSE,
    TRUE,
    UNDECIDED,
    UNKNOWN_RESULT,
    Compute,
    Predicate,
    Scalar,
    Scope,
)
from gnce.execute.filters.rows import MANY_ROWS, without_repeats
from gnce.execute.filters.terms import CALL_WORK, UNBOUND
from gnce.execute.filters.text_functions import TEXT_FUNCTIONS, TextProgram
from gnce.numeric import Array
from gnce.rdf.terms import literal
from gnce.rdf.values.comparing import OUTCOMES
from gnce.rdf.values.value import BOOLEAN, DATATYPES, FLOAT, term_of
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import SPECIAL_FORMS, check_calls, constant_of, outline

_SELECTION_WORK = 4
"""The work for each row of picking out the rows that are still open."""
_LONGEST_EXPANDED_LIST = 32
"""`x IN (a, b)` with up to so many arguments may become `x = a || x = b`.

A higher limit gives more lists a fast path, but each item is a pass over the table.
"""
_MAX_SPLIT_SIZE = 96
"""A larger call is not split into columns, but evaluated whole. Splitting takes time that is quadratic in its depth."""
_COMPILING_WORK, _NODE_WORK = 8_000, 600
"""The work of compiling one computed column, and what each node of its expression adds to that."""
_NEGATIONS = {"!=": "=", "NOT IN": "IN"}
_FAST_PATHS: dict[tuple[str, int], Callable[[Call, Scope], list[Predicate]]] = {
    **{(name, 1): term_predicates.type_fast_paths for name in ("BOUND", "ISIRI", "ISBLANK", "ISLITERAL", "ISNUMERIC")},
    **{(symbol, 2): term_predicates.comparison_fast_paths for symbol in OUTCOMES},
    **{(name, 2): text_predicates.substring_fast_paths for name in ("CONTAINS", "STRSTARTS", "STRENDS")},
    ("SAMETERM", 2): term_predicates.same_term_fast_paths,
    ("LANGMATCHES", 2): text_predicates.language_fast_paths,
    ("REGEX", 2): text_predicates.regex_fast_paths,
    ("REGEX", 3): text_predicates.regex_fast_paths,
}
"""What finds a call's fast paths, by the function's name and its number of arguments."""
_BOOLEAN_FUNCTIONS = frozenset(("&&", "||", "!", "IN", *_NEGATIONS, *(name for name, _ in _FAST_PATHS)))
"""The functions whose value is computed as a predicate."""
_BOOLEANS = [literal(text, datatype=DATATYPES[BOOLEAN]) for text in ("true", "false")]
_INTERVAL_FUNCTIONS = frozenset((*ARITHMETIC, *FUNCTIONS))
_EXACT_FUNCTIONS = frozenset(("+", "-", "*", "ABS", *ROUNDINGS, *(f for f, kind in FUNCTIONS.items() if kind < FLOAT)))
_SUMMARIES = (_EXACT_FUNCTIONS.intersection(FUNCTIONS) | TEXT_FUNCTIONS) - {"STR", "CONCAT"}
"""Kernels compute these, and often give many terms one result, which then leaves Python fewer rows."""


class _Columns:
    """Turns parts of an expression into the variables of a new table, whose columns are computed from the old one."""

    def __init__(self, scope: Scope) -> None:
        self._outer, self._variables = scope, dict[Expression, str]()
        self._columns: dict[str, int] = {}
        self.scope = Scope(self._columns, scope.terms)

    @property
    def computes_any(self) -> bool:
        return any(isinstance(part, Call) for part in self._variables)

    def within(self, call: Call, stays: Callable[[Call], bool]) -> Call:
        """Return the call with a variable for each largest part that does not stay, and with its constants folded."""
        return Call(call.name, tuple(self._replaced(argument, stays) for argument in call.arguments))

    def _replaced(self, part: Expression, stays: Callable[[Call], bool]) -> Expression:
        if isinstance(part, Call):
            if value := constant_of(part, self.scope.terms.context):
                return term_of(value)
            if stays(part):
                return self.within(part, stays)
        elif isinstance(part, str) and part[0] != "?":
            return part
        variable = self._variables.setdefault(part, f"?{len(self._variables)}")
        self._columns.setdefault(variable, len(self._columns))
        return variable

    def before(self, inner: Compute | Predicate) -> tuple[Callable[[Array], Array], float]:
        return _on_columns(list(self._variables), inner, self._outer)


def _on_columns(
    parts: Sequence[Expression], inner: Compute | Predicate, scope: Scope
) -> tuple[Callable[[Array], Array], float]:
    """Compile what applies `inner` to a table that has a column for each of the parts."""
    computes = [compile_value(part, scope) for part in parts]

    def run(table: Array) -> Array:
        columns = np.empty((len(table), len(computes)), np.int32)
        for column, compute in enumerate(computes):
            columns[:, column] = compute.run(table)
        return inner.run(columns)

    return run, inner.row_cost + sum(compute.row_cost for compute in computes)


def _is_one_of(names: Collection[str], call: Call) -> bool:
    return call.name in names


def _in_python(expression: Expression, scope: Scope, method: Callable[[Scalar, Array], Array]) -> Compute:
    """Compile scalar evaluation by `Scalar.ids` or `Scalar.truths`, after the _SUMMARIES within it."""
    _, size, is_volatile = outline(expression)
    may_split = size <= _MAX_SPLIT_SIZE and not is_volatile
    if isinstance(expression, Call) and expression.name not in SPECIAL_FORMS and may_split:
        columns = _Columns(scope)
        inner = columns.within(expression, lambda call: call.name not in _SUMMARIES and call.name not in SPECIAL_FORMS)
        if columns.computes_any:
            scalar = Scalar(inner, columns.scope)
            return Compute(*columns.before(Compute(partial(method, scalar), scalar.row_cost)))
    scalar = Scalar(expression, scope)
    return Compute(partial(method, scalar), scalar.row_cost)


# Tests


def compile_test(expression: Expression, scope: Scope) -> Predicate:
    """Return a predicate that leaves no row UNDECIDED."""
    if not isinstance(expression, Call):
        # A bare variable or a constant usually has few distinct values.
        return Predicate(Scalar(expression, scope).truths, 10.0)
    name, arguments = expression.name, expression.arguments
    if name in ("&&", "||") and arguments:
        return _connective(name, [compile_test(argument, scope) for argument in arguments], scope)
    if name == "!" or name in _NEGATIONS:
        run, row_cost = compile_test(arguments[0] if name == "!" else Call(_NEGATIONS[name], arguments), scope)
        return Predicate(lambda table: TRUE - run(table), row_cost)
    find = term_predicates.membership_fast_paths if name == "IN" else _FAST_PATHS.get((name, len(arguments)))
    if find and (fast_paths := find(expression, scope)):
        return _cascade(expression, fast_paths, scope)
    _, size, is_volatile = outline(expression)
    if find and not is_volatile:
        if name == "IN" and 1 < len(arguments) <= _LONGEST_EXPANDED_LIST and size <= len(arguments) + 3:
            return compile_test(Call("||", tuple(Call("=", (arguments[0], item)) for item in arguments[1:])), scope)
        if size <= _MAX_SPLIT_SIZE or name == "IN":
            columns = _Columns(scope)
            inner = columns.within(expression, partial(_is_one_of, _INTERVAL_FUNCTIONS if name in OUTCOMES else ()))
            if fast_paths := find(inner, columns.scope):
                return Predicate(*columns.before(_cascade(inner, fast_paths, columns.scope)))
    return Predicate(*_in_python(expression, scope, Scalar.truths))


def _connective(name: str, operands: list[Predicate], scope: Scope) -> Predicate:
    """Combine predicates with && or ||, cheapest first. Where it pays, later ones skip the rows that are decided."""
    combine, decisive = (np.minimum, FALSE) if name == "&&" else (np.maximum, TRUE)
    first, *others = sorted(operands, key=lambda operand: operand.row_cost)

    def run(table: Array) -> Array:
        truths = first.run(table)
        for operand in others:
            if operand.row_cost * len(table) >= 8 * CALL_WORK:
                is_open = truths != decisive
                if operand.row_cost * (len(table) - np.count_nonzero(is_open)) > 3 * _SELECTION_WORK * len(table):
                    rows = is_open.nonzero()[0]
                    scope.terms.meter.spend(CALL_WORK + _SELECTION_WORK * len(rows))
                    truths[rows] = combine(truths[rows], operand.run(table.take(rows, 0)))
                    continue
            combine(truths, operand.run(table), out=truths)
        return truths

    return Predicate(run, sum(operand.row_cost for operand in operands))


def _cascade(call: Call, steps: list[Predicate], scope: Scope) -> Predicate:
    """Each fast path takes the rows that the one before left UNDECIDED, and scalar evaluation takes the rest."""
    fast_steps = len(steps)

    def run(table: Array, step: int = 0) -> Array:
        if step == len(steps) == fast_steps:  # Few tests ever need it.
            scalar = Scalar(call, scope)
            steps.append(Predicate(scalar.truths, scalar.row_cost))
        truths = steps[step].run(table)
        if UNDECIDED in truths.tobytes():
            rows = (truths == UNDECIDED).nonzero()[0]
            if len(rows) == len(table):
                return run(table, step + 1)
            truths[rows] = run(table.take(rows, 0), step + 1)
        return truths

    return Predicate(run, steps[0].row_cost)


# Expressions with any value


def compile_value(expression: Expression, scope: Scope) -> Compute:
    """Return what computes each row's id, or UNBOUND on an error."""
    if not isinstance(expression, Call):
        return _atom(str(expression), scope)
    variables, size, is_volatile = outline(expression)
    scope.terms.meter.spend(_COMPILING_WORK + _NODE_WORK * size)
    columns = {scope.columns[name] for name in variables if name in scope.columns}
    if is_volatile or not columns or size > _MAX_SPLIT_SIZE:
        return _in_python(expression, scope, Scalar.ids)
    run, row_cost = _call(expression, scope)
    if len(columns) > 1:
        return Compute(run, row_cost)
    return Compute(partial(_once_a_term, run, columns.pop(), scope), row_cost)


def _once_a_term(run: Callable[[Array], Array], column: int, scope: Scope, table: Array) -> Array:
    if len(table) < MANY_ROWS:
        return run(table)
    distinct, places = without_repeats(table, column, scope.terms.meter)
    return run(distinct) if places is None else run(distinct).take(places)


def _atom(atom: str, scope: Scope) -> Compute:
    if (column := scope.columns.get(atom)) is not None:
        return Compute(lambda table: table[:, column].copy(), 1.0)
    term = UNBOUND if atom[0] == "?" else scope.terms.id_of(atom)
    return Compute(lambda table: np.full(len(table), term, np.int32), 1.0)


def _call(call: Call, scope: Scope) -> Compute:
    name, arguments = call.name, call.arguments
    if name in _BOOLEAN_FUNCTIONS:
        truths, row_cost = compile_test(call, scope)
        ids = np.empty(3, np.int32)
        ids[TRUE], ids[FALSE], ids[ERROR] = *scope.terms.ids_of(_BOOLEANS), UNBOUND
        return Compute(lambda table: ids.take(truths(table)), row_cost + 1)
    if name == "IF":
        return _choice(compile_test(arguments[0], scope), [compile_value(own, scope) for own in arguments[1:]], scope)
    if name == "COALESCE":
        return _first_result([compile_value(argument, scope) for argument in arguments], UNBOUND, scope)
    if fast_path := _in_kernels(call, scope):
        check_calls(call, scope.terms.context)
        scalar: list[Scalar] = []

        def in_python(table: Array) -> Array:
            if not scalar:  # Few computations ever need it.
                scalar.append(Scalar(call, scope))
            return scalar[0].ids(table)

        return _first_result([fast_path, Compute(in_python, 0.0)], UNKNOWN_RESULT, scope)
    return _in_python(call, scope, Scalar.ids)


def _in_kernels(call: Call, scope: Scope) -> Compute | None:
    """Return the fast path of a call, which gives UNKNOWN_RESULT for the rows that it leaves."""
    if call.name in TEXT_FUNCTIONS:
        program = TextProgram(scope)
        return (compute := program.compile(call)) and Compute(*_on_columns(program.leaves, compute, scope))
    if call.name not in _EXACT_FUNCTIONS and call.name != "/":
        return None
    if compute := decimal_computation(call, scope):
        return compute
    columns = _Columns(scope)
    inner = columns.within(call, partial(_is_one_of, () if call.name in FUNCTIONS else _EXACT_FUNCTIONS))
    return (compute := decimal_computation(inner, columns.scope)) and Compute(*columns.before(compute))


def _choice(condition: Predicate, branches: list[Compute], scope: Scope) -> Compute:
    """Compile IF. Each branch sees only its own rows."""

    def run(table: Array) -> Array:
        scope.terms.meter.spend(4 * CALL_WORK + _SELECTION_WORK * len(table))
        truths, ids = condition.run(table), np.full(len(table), UNBOUND, np.int32)
        for wanted, branch in zip((TRUE, FALSE), branches, strict=True):
            if len(rows := (truths == wanted).nonzero()[0]):
                ids[rows] = branch.run(table.take(rows, 0))
        return ids

    return Compute(run, condition.row_cost + max(branch.row_cost for branch in branches) + _SELECTION_WORK)


def _first_result(options: list[Compute], missing: int, scope: Scope) -> Compute:
    """Each option takes the rows for which those before it gave the id `missing`."""

    def run(table: Array) -> Array:
        ids = options[0].run(table)
        for option in options[1:]:
            if not len(rows := (ids == missing).nonzero()[0]):
                break
            scope.terms.meter.spend(2 * CALL_WORK + _SELECTION_WORK * len(table))
            ids[rows] = option.run(table.take(rows, 0))
        return ids

    return Compute(run, sum(option.row_cost for option in options))
