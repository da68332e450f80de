"""Compiling an expression to a closure, which takes a solution's values and returns the expression's value.

A closure raises ExpressionError for SPARQL's errors, and QueryError for what gnce refuses to evaluate.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from gnce.errors import QueryError
from gnce.rdf.values.casts import can_cast_to, cast
from gnce.rdf.values.comparing import is_equal, truth
from gnce.rdf.values.value import DECIMAL, FALSE, INTEGER, STRING, TRUE, ExpressionError, Value, value_of
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.context import Context
from gnce.sparql.expressions.functions import BY_ARITY, VOLATILE, WITH_CONTEXT, Function, concatenate
from gnce.sparql.expressions.regexes import compile_regex
from gnce.sparql.scopes import subexpressions

Solution = Sequence[Value | None]
"""The value of each variable, or None where it is unbound."""
Closure = Callable[[Solution], Value]

_MAX_DEPTH = 200
"""The deepest expression that is compiled. A higher limit risks overflowing Python's stack."""
LONG_TEXT = 256
"""Longer arguments are charged by their length. A lower limit counts work more exactly, but slows more calls."""
_CHARACTER_WORK = {"ENCODE_FOR_URI": 30, "IRI": 10, "LCASE": 2, "UCASE": 2, "MD5": 2}
"""The work for each character of a long argument, where it is over 1."""
_DIGIT_WORK = 10


class Outline(NamedTuple):
    variables: list[str]
    """In breadth-first order, each once."""
    size: int
    """The number of calls, variables and constants."""
    is_volatile: bool
    """Whether it calls one of the VOLATILE functions."""


def outline(expression: Expression) -> Outline:
    """Return an expression's variables, size and volatility. Refuse one that is too deep to compile."""
    variables: dict[str, None] = {}
    level, size, is_volatile = [expression], 0, False
    for _ in range(_MAX_DEPTH):
        size += len(level)
        below: list[Expression] = []
        for node in level:
            if isinstance(node, Call):
                below += node.arguments
                is_volatile |= node.name in VOLATILE
            elif isinstance(node, str) and node[0] == "?":
                variables[node] = None
        if not below:
            return Outline(list(variables), size, is_volatile)
        level = below
    raise QueryError(f"An expression of the query is nested over {_MAX_DEPTH} deep. Split it up with BIND.")


def constant_string(expression: Expression) -> str | None:
    """Return the text of a constant string with no language, or None for any other expression."""
    if isinstance(expression, str) and expression[0] == '"' and (value := value_of(expression)).kind == STRING:
        return value.data
    return None


def compile_expression(expression: Expression, places: Mapping[str, int], context: Context) -> Closure:
    """Compile an expression. `places` gives each variable's index in a solution, and any other is unbound.

    >>> compile_expression(Call("UCASE", ("?x",)), {"?x": 0}, Context())([value_of('"chat"@fr')])
    Value("CHAT"@fr)
    """
    check_calls(expression, context)
    return _compile(expression, places, context)


def check_calls(expression: Expression, context: Context) -> None:
    """Refuse an unknown function, or a constant pattern that gnce cannot run, even if no solution reaches it."""
    for call in subexpressions([expression]):
        if isinstance(call, Call) and call.name not in SPECIAL_FORMS:
            _function(call, context)
            if call.name in ("REGEX", "REPLACE"):
                _check_pattern(call, context)


def _check_pattern(call: Call, context: Context) -> None:
    values = [constant_of(argument, context) for argument in call.arguments[1:]]
    pattern, *others = (value.data if value and value.kind == STRING else None for value in values)
    replacement = others.pop(0) if call.name == "REPLACE" else None
    flags = others[0] if others else ""
    if pattern is None or flags is None:
        return
    if (regex := compile_regex(pattern, flags, context)) and replacement is not None:
        regex.parse_replacement(replacement)


def _compile(expression: Expression, places: Mapping[str, int], context: Context) -> Closure:
    if isinstance(expression, str):
        return _atom(expression, places)
    if not isinstance(expression, Call):
        raise TypeError(f"{type(expression).__name__} has to be replaced by a variable first.")
    arguments = [_compile(argument, places, context) for argument in expression.arguments]
    if expression.name in SPECIAL_FORMS:
        return partial(SPECIAL_FORMS[expression.name], arguments)
    return _call(_function(expression, context), arguments, _CHARACTER_WORK.get(expression.name, 1), context)


def _fail(solution: Solution) -> Value:
    raise ExpressionError


def _atom(atom: str, places: Mapping[str, int]) -> Closure:
    if atom[0] != "?":
        constant = value_of(atom)
        return lambda solution: constant
    if atom not in places:
        return _fail
    place = places[atom]
    return lambda solution: solution[place] or _fail(solution)


def _function(call: Call, context: Context) -> Function:
    name, arity = call.name, len(call.arguments)
    if function := BY_ARITY.get(arity, {}).get(name):
        return function
    if name == "CONCAT":
        return concatenate
    if name in WITH_CONTEXT and arity in WITH_CONTEXT[name][1]:
        return partial(WITH_CONTEXT[name][0], context)
    if can_cast_to(name) and arity == 1:
        return partial(cast, name)
    raise QueryError(
        f"gnce does not know the function {name} of {arity} argument{'' if arity == 1 else 's'}. It has the functions "
        "of SPARQL 1.1 and the casts to XSD's types. Rewrite the expression with those, or take it out."
    )


def _is_constant_node(node: Expression) -> bool:
    return node[0] != "?" if isinstance(node, str) else isinstance(node, Call) and node.name not in VOLATILE


def constant_of(expression: Expression, context: Context) -> Value | None:
    """Return the value of an expression that is the same for all solutions. Return None otherwise, or on an error."""
    if isinstance(expression, str):
        return None if expression[0] == "?" else value_of(expression)
    if not all(map(_is_constant_node, subexpressions([expression]))):
        return None
    try:
        return _compile(expression, {}, context)(())
    except ExpressionError:
        return None


def _call(function: Function, arguments: list[Closure], character_work: int, context: Context) -> Closure:
    def charged(value: Value) -> Value:
        size = len(value.written) if value.written is not None else 2 * value.data.__sizeof__()
        if size > LONG_TEXT:
            context.meter.spend(size * (_DIGIT_WORK if value.kind in (INTEGER, DECIMAL) else character_work))
        return value

    if len(arguments) == 1:
        (only,) = arguments
        return lambda solution: function(charged(only(solution)))
    if len(arguments) == 2:
        first, second = arguments
        return lambda solution: function(charged(first(solution)), charged(second(solution)))
    return lambda solution: function(*[charged(argument(solution)) for argument in arguments])


# The special forms: those that need not evaluate every argument, or that can recover from an error in one.


def _connective(decisive: bool, arguments: list[Closure], solution: Solution) -> Value:
    """Evaluate || (`decisive` is True) or && (False). One decisive argument overrides errors in the others."""
    has_failed = False
    for argument in arguments:
        try:
            if truth(argument(solution)) == decisive:
                return TRUE if decisive else FALSE
        except ExpressionError:
            has_failed = True
    if has_failed:
        raise ExpressionError
    return FALSE if decisive else TRUE


def _membership(found: Value, missing: Value, arguments: list[Closure], solution: Solution) -> Value:
    if len(arguments) == 1:
        return missing
    value, has_failed = arguments[0](solution), False
    for member in arguments[1:]:
        try:
            if is_equal(value, member(solution)):
                return found
        except ExpressionError:
            has_failed = True
    if has_failed:
        raise ExpressionError
    return missing


def _coalesce(arguments: list[Closure], solution: Solution) -> Value:
    for argument in arguments:
        try:
            return argument(solution)
        except ExpressionError:
            continue
    raise ExpressionError


def _if(arguments: list[Closure], solution: Solution) -> Value:
    return arguments[1 if truth(arguments[0](solution)) else 2](solution)


def _bound(arguments: list[Closure], solution: Solution) -> Value:
    try:
        arguments[0](solution)
    except ExpressionError:
        return FALSE
    return TRUE


SPECIAL_FORMS: dict[str, Callable[[list[Closure], Solution], Value]] = {
    "||": partial(_connective, True),
    "&&": partial(_connective, False),
    "IN": partial(_membership, TRUE, FALSE),
    "NOT IN": partial(_membership, FALSE, TRUE),
    "COALESCE": _coalesce,
    "IF": _if,
    "BOUND": _bound,
}
