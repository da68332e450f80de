"""FILTER (`Condition`) and BIND (`Computation`) over tables.

A condition becomes a tree of predicates. Its inner nodes are &&, || and !, and each leaf is a cascade of fast paths
that ends in scalar evaluation.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from gnce.execute.filters import term_predicates, text_predicates
from gnce.execute.filters.lexical_forms import FAILED
from gnce.execute.filters.numeric_intervals import KIND, MIDPOINT, NUMBER
from gnce.execute.filters.operands import NumericOperand, numeric_operand
from gnce.execute.filters.predicates import ERROR, FALSE, TRUE, UNDECIDED, Predicate, Scalar, Scope
from gnce.execute.filters.rows import first_rows_if_few, spread_by_id
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.filters.value_index import ValueIndex
from gnce.numeric import Array
from gnce.rdf.terms import literal
from gnce.rdf.values.comparing import OUTCOMES
from gnce.rdf.values.value import BOOLEAN, DATATYPES, INTEGER
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import outline

_CALL_WORK = 1_200
"""The fixed work of one call of a fast path."""
_MANY_ROWS = 256
"""From this many rows, an extra call is spent on having fewer rows to test. Below it, that costs more than it saves."""
_LONGEST_EXPANDED_LIST = 32
"""`x IN (a, b)` with up to so many arguments may become `x = a || x = b`.

A higher limit gives more lists a fast path, but each item is a pass over the table.
"""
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
_INTEGER_FUNCTIONS = ("STRLEN", "YEAR")

_Compute = tuple[Callable[[Array], Array], float]
"""A function from a table to its rows' result ids, and its estimated work for each row."""


class _Compiled:
    """An expression, compiled for tables in which `columns` gives each variable's column. Any other is unbound."""

    row_cost: float
    """The estimated work for each row."""

    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        self.is_volatile = outline(expression).is_volatile
        """Whether equal rows may have different results."""
        self._expression, self._scope = expression, Scope(columns, terms)


class Condition(_Compiled):
    """The expression of a FILTER."""

    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        super().__init__(expression, columns, terms)
        self._truths, self.row_cost = _compile_predicate(expression, self._scope)

    def holds(self, table: Array) -> Array:
        """Return a bool for each row. An error counts as false."""
        self._scope.intervals.clear()  # The caller may have refilled the last table's array.
        return self._truths(table) == TRUE

    def holds_for(self, ids: Array) -> Array:
        """For a condition on one variable: return a bool for each of the int32 ids, as that variable's term."""
        return self._alone.holds(np.array(ids, np.int32).reshape(-1, 1))

    def listing_work(self, values: ValueIndex, predicate: int, position: int) -> float:
        """Return a guess at the work of `passing`."""
        return _CALL_WORK + values.distinct_count(predicate, position) * self.row_cost

    def passing(self, values: ValueIndex, predicate: int, position: int) -> tuple[Array, Array]:
        """For a condition on one variable: return the terms that pass, among a predicate's at SUBJECT or OBJECT.

        They are distinct int32 ids, in no order, and come with their numbers of triples, as int64.
        """
        ids, triples = values.distinct(predicate, position)
        holds = self.holds_for(ids)
        return ids[holds], triples[holds]

    @cached_property
    def _alone(self) -> "Condition":
        columns = dict.fromkeys(outline(self._expression).variables, 0)
        return Condition(
            self._expression, {name: 0 for name in columns if name in self._scope.columns}, self._scope.terms
        )


class Computation(_Compiled):
    """An expression whose value is needed, as in BIND."""

    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        super().__init__(expression, columns, terms)
        self._ids, self.row_cost = _compile(expression, self._scope)

    def ids(self, table: Array) -> Array:
        """Return the int32 id of each row's result, or UNBOUND on an error."""
        self._scope.intervals.clear()
        self._scope.terms.meter.spend(len(table))
        return self._ids(table)


# Conditions


def _compile_predicate(expression: Expression, scope: Scope) -> Predicate:
    """Return a predicate that leaves no row UNDECIDED."""
    if not isinstance(expression, Call):
        return _Cascade(expression, [], scope).predicate()
    name, arguments = expression.name, expression.arguments
    if name in ("&&", "||") and arguments:
        return _connective(name, [_compile_predicate(argument, scope) for argument in arguments])
    if name == "!" or name in _NEGATIONS:
        run, row_cost = _compile_predicate(arguments[0] if name == "!" else Call(_NEGATIONS[name], arguments), scope)
        return Predicate(lambda table: TRUE - run(table), row_cost)
    if name == "IN":
        fast_paths = term_predicates.membership_fast_paths(expression, scope)
        if not fast_paths and 1 < len(arguments) <= _LONGEST_EXPANDED_LIST and _is_simple(arguments[0]):
            return _compile_predicate(
                Call("||", tuple(Call("=", (arguments[0], item)) for item in arguments[1:])), scope
            )
    else:
        find_fast_paths = _FAST_PATHS.get((name, len(arguments)))
        fast_paths = find_fast_paths(expression, scope) if find_fast_paths else []
    return _Cascade(expression, fast_paths, scope).predicate()


def _is_simple(expression: Expression) -> bool:
    """Whether an expression is cheap and not volatile, so that it may be evaluated several times."""
    _, size, is_volatile = outline(expression)
    return size <= 3 and not is_volatile


def _connective(name: str, operands: list[Predicate]) -> Predicate:
    """Combine predicates with && or ||, cheapest first. Where it pays, later ones skip the rows that are decided."""
    combine, decisive = (np.minimum, FALSE) if name == "&&" else (np.maximum, TRUE)
    first, *others = sorted(operands, key=lambda operand: operand.row_cost)

    def run(table: Array) -> Array:
        truths = first.run(table)
        for operand in others:
            if operand.row_cost * len(table) >= 24 * _MANY_ROWS:
                is_open = truths != decisive
                open_rows = np.count_nonzero(is_open)
                if operand.row_cost * (len(table) - open_rows) > 24 * len(table):
                    rows = is_open.nonzero()[0]
                    truths[rows] = combine(truths[rows], operand.run(table.take(rows, 0)))
                    continue
            combine(truths, operand.run(table), out=truths)
        return truths

    return Predicate(run, sum(operand.row_cost for operand in operands))


class _Cascade:
    """One test. Each fast path takes the rows that the one before left UNDECIDED, and scalar evaluation takes the rest.

    If the test reads one column, and that has few distinct ids, each of them is tested only once.
    """

    def __init__(self, expression: Expression, fast_paths: list[Predicate], scope: Scope) -> None:
        self._expression = expression
        self._fast_paths = fast_paths
        self._scope = scope
        self._scalar = None if fast_paths else Scalar(expression, scope)
        self._columns: list[int] | None = None

    def predicate(self) -> Predicate:
        if self._scalar is None:
            return Predicate(self._run, self._fast_paths[0].row_cost)
        # A bare variable or a constant usually has few distinct values.
        return Predicate(self._run, 24.0 if isinstance(self._expression, str) else self._scalar.row_cost)

    def _run(self, table: Array) -> Array:
        if len(table) >= _MANY_ROWS and (column := self._only_column()) is not None:
            firsts = first_rows_if_few(table, column)
            if len(firsts):
                self._scope.terms.meter.spend(len(table))
                return spread_by_id(table, column, firsts, self._decide(table.take(firsts, 0), 0))
        return self._decide(table, 0)

    def _only_column(self) -> int | None:
        """Return the column that the test reads, or None if it reads none or several, or is volatile."""
        if self._columns is None:
            variables, _, is_volatile = outline(self._expression)
            columns = self._scope.columns
            self._columns = [] if is_volatile else [columns[name] for name in variables if name in columns]
        return self._columns[0] if len(self._columns) == 1 else None

    def _decide(self, table: Array, step: int) -> Array:
        """Return the truth values of all rows, using the fast paths from number `step` on."""
        if step == len(self._fast_paths):
            self._scalar = self._scalar or Scalar(self._expression, self._scope)
            return self._scalar.truths(table)
        run, row_cost = self._fast_paths[step]
        self._scope.terms.meter.spend(_CALL_WORK + row_cost * len(table))
        truths = run(table)
        if UNDECIDED in truths.tobytes():
            rows = (truths == UNDECIDED).nonzero()[0]
            truths[rows] = self._decide(table.take(rows, 0), step + 1)
        return truths


# Expressions with any value


def _compile(expression: Expression, scope: Scope) -> _Compute:
    if isinstance(expression, str):
        return _atom(expression, scope)
    if isinstance(expression, Call):
        name, arguments = expression.name, expression.arguments
        if name in _BOOLEAN_FUNCTIONS:
            return _choice(expression, _BOOLEANS, scope)
        if name == "IF" and len(constants := [a for a in arguments[1:] if isinstance(a, str) and a[0] != "?"]) == 2:
            return _choice(arguments[0], constants, scope)
        if name in _INTEGER_FUNCTIONS and (operand := numeric_operand(expression, scope)) and operand.row_cost:
            return lambda table: _integers(expression, operand, table, scope), 72.0
    scalar = Scalar(expression, scope)
    return scalar.ids, scalar.row_cost


def _atom(atom: str, scope: Scope) -> _Compute:
    if (column := scope.columns.get(atom)) is not None:
        return lambda table: table[:, column].copy(), 1.0
    term = UNBOUND if atom[0] == "?" else scope.terms.id_of(atom)
    return lambda table: np.full(len(table), term, np.int32), 1.0


def _choice(condition: Expression, constants: list[str], scope: Scope) -> _Compute:
    """Compile IF(condition, a, b), for two constants a and b."""
    truths, row_cost = _compile_predicate(condition, scope)
    ids = np.empty(3, np.int32)
    ids[TRUE], ids[FALSE], ids[ERROR] = *scope.terms.ids_of(constants), UNBOUND
    return lambda table: ids.take(truths(table)), row_cost + 1.0


def _integers(expression: Expression, operand: NumericOperand, table: Array, scope: Scope) -> Array:
    """Return the result ids of STRLEN or YEAR, from the operand's intervals where those have the value."""
    intervals, ids = operand.read(table), np.full(len(table), UNBOUND, np.int32)
    is_known = intervals[:, KIND] == NUMBER
    numbers, places = np.unique(intervals[is_known, MIDPOINT], return_inverse=True)
    texts = [f'"{int(number)}"^^{DATATYPES[INTEGER]}' for number in numbers.tolist()]
    ids[is_known] = np.array(scope.terms.ids_of(texts), np.int32)[places]
    scope.terms.meter.spend(72 * len(table) + 600 * len(texts))
    if len(rows := (~is_known & (intervals[:, KIND] != FAILED)).nonzero()[0]):
        ids[rows] = Scalar(expression, scope).ids(table.take(rows, 0))
    return ids
