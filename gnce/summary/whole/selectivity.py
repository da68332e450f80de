"""The share of a case's solutions that pass a filter, from the sketches of the predicates that bind its variables."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gnce.index.dictionary import UNKNOWN
from gnce.index.statistics import ANY_PREDICATE, distinct_nodes, row_of_term
from gnce.rdf.terms import iri
from gnce.rdf.values.comparing import truth
from gnce.rdf.values.value import BLANK, IRI, ExpressionError, Value, term_of, value_of
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import Solution, compile_expression, constant_string, outline
from gnce.sparql.expressions.context import Context
from gnce.sparql.expressions.regexes import compile_regex
from gnce.sparql.scopes import subexpressions
from gnce.summary.sketches import END, MASK, START, Sketch, share_with
from gnce.summary.whole.cases import Case, Sizer

DEFAULT_SHARE = 0.4
"""The share that passes a condition of which the sketches know nothing. More errs high, and less errs low."""
_DRAWS = 64
"""Solutions on which a filter of several variables is tried. More resolves a smaller share, in that much more time."""
_MOST_SUBSTITUTIONS = 4
"""How deep a BIND of a BIND is followed. Each level may multiply an expression's size."""
_MARKS = {"CONTAINS": ("", ""), "STRSTARTS": (START, ""), "STRENDS": ("", END), "=": (START, END), "REGEX": ("", "")}
_ANY_NODE = Sketch([iri("http://" + MASK * 40)], np.zeros(0, np.uint8))
_value_of = functools.lru_cache(1 << 14)(value_of)

Chance = Callable[[Solution], float]


def _substituted(case: Case, expression: Expression, depth: int = _MOST_SUBSTITUTIONS) -> Expression:
    if isinstance(expression, Call):
        if expression.name == "BOUND" and isinstance(case.resolved(str(expression.arguments[0])), Call):
            return Call("ISLITERAL", ('""',))
        return Call(expression.name, tuple(_substituted(case, argument, depth) for argument in expression.arguments))
    if not isinstance(expression, str):
        return expression
    found = case.resolved(expression)
    return _substituted(case, found, depth - 1) if depth and isinstance(found, Call) else case.atom(expression)


def _needle(call: Call, text: str, context: Context) -> str:
    """The longest text that a passing value holds, with START and END where it is anchored."""
    if call.name != "REGEX":
        return text.join(_MARKS[call.name])
    flags = constant_string(call.arguments[2]) if len(call.arguments) == 3 else ""
    regex = None if flags is None else compile_regex(text, flags, context)
    return max(regex.literal_runs(START, END) if regex else (), key=len, default="")


def _text_share(sketch: Sketch, piece: str) -> float:
    share = share_with(sketch, piece)
    return max(0.4 ** len(piece.strip(START + END)), 0.02) if share is None else share


class SampledSolutions:
    """Solutions made of the sketches' value samples, in which the variables are independent."""

    def __init__(self, sizer: Sizer, case: Case, expressions: Iterable[Expression]) -> None:
        self._graph, self._patterns, self._context = sizer.graph, case.plain_patterns(), Context()
        self._opaque = sizer.opaque
        self.expressions = [_substituted(case, expression) for expression in expressions]
        named = dict.fromkeys(name for expression in self.expressions for name in outline(expression).variables)
        self._sources = {name: self._source(name) for name in named if name in case.variables()}
        self._places = {name: place for place, name in enumerate(self._sources)}
        columns = [list(map(_value_of, sketch.value_samples)) for sketch, _ in self._sources.values()]
        self._varies = bool(columns) or any(outline(expression).is_volatile for expression in self.expressions)
        draws = len(columns[0]) if len(columns) == 1 else _DRAWS if self._varies else 1
        self.solutions = [
            [own[draw * (1 + 26 * place) % draws * len(own) // draws] for place, own in enumerate(columns)]
            for draw in range(draws)
        ]

    def _is_opaque(self, expression: Expression) -> bool:
        return bool(self._opaque) and not self._opaque.isdisjoint(outline(expression).variables)

    def _source(self, variable: str) -> tuple[Sketch, float]:
        """Its sketch, and its number of distinct values."""
        graph, found = self._graph, []
        for subject, predicate, target in self._patterns:
            term = UNKNOWN if predicate[0] == "?" else graph.term_id(predicate)
            row = ANY_PREDICATE if term == UNKNOWN else row_of_term(graph.statistics, term)
            if variable == target:
                found.append((0, distinct_nodes(graph.statistics, row, 1), graph.sketches[row]))
            elif variable == subject:
                found.append((1, distinct_nodes(graph.statistics, row, 0), _ANY_NODE))
            elif variable == predicate:
                names = range(len(graph.sketches) - 2)
                samples = [graph.term_text(name) for name in names[:: len(names) // _DRAWS + 1]]
                found.append((2, len(names), _ANY_NODE._replace(value_samples=samples)))
        _, distinct, sketch = min(found, key=lambda own: own[:2], default=(0, 1.0, _ANY_NODE))
        return sketch, float(distinct)

    def distinct_values(self, expression: Expression) -> float:
        """Infinity, unless the sampled values repeat enough to tell."""
        if self._is_opaque(expression):
            return math.inf
        closure, values = compile_expression(expression, self._places, self._context), set()
        for solution in self.solutions:
            try:
                values.add(term_of(closure(solution)))
            except ExpressionError:
                values.add("")
        is_clear = 2 * len(values) <= len(self.solutions) and not any(MASK in value for value in values)
        return len(values) if is_clear or not self._varies else math.inf

    def share(self) -> float:
        """That passes all the expressions. Where no sampled solution does, it is the share of a few values."""
        chances = [self._chance(expression) for expression in self.expressions]
        share = sum(math.prod(chance(own) for chance in chances) for own in self.solutions) / len(self.solutions)
        if not self._sources:
            return share
        distinct = min(distinct for _, distinct in self._sources.values())
        return share or 1 / math.sqrt(max(distinct, 1.0) * 3 * len(self.solutions))

    def _chance(self, expression: Expression) -> Chance:
        if isinstance(expression, Call) and expression.name in ("&&", "||", "!", "IN", "NOT IN", "!="):
            return self._combined(expression.name, expression.arguments)
        if self._is_opaque(expression):
            return lambda _: DEFAULT_SHARE
        closure, guess = compile_expression(expression, self._places, self._context), self._guess(expression)

        def chance(solution: Solution) -> float:
            try:
                return 1.0 if truth(closure(solution)) else guess(solution)
            except ExpressionError:
                return 0.0

        return chance

    def _combined(self, name: str, arguments: Sequence[Expression]) -> Chance:
        if name in ("IN", "NOT IN", "!="):
            either = Call("||", tuple(Call("=", (arguments[0], other)) for other in arguments[1:]))
            return self._chance(either if name == "IN" else Call("!", (either,)))
        chances = [self._chance(argument) for argument in arguments]
        if name == "&&":
            return lambda solution: math.prod(chance(solution) for chance in chances)
        if name == "!":
            return lambda solution: 1 - chances[0](solution)
        return lambda solution: 1 - math.prod(1 - chance(solution) for chance in chances)

    def _guess(self, expression: Expression) -> Chance:
        """For a sampled value that fails: the chance that the term behind it, or one beside it, passes."""
        if not (isinstance(expression, Call) and len(expression.arguments) >= 2):
            return lambda _: 0.0
        subject, other = expression.arguments[:2]
        name, variables = expression.name, [own for own in outline(subject).variables if own in self._places]
        if not variables or not isinstance(other, str) or other[0] == "?":
            return lambda _: 0.0
        (sketch, distinct), value, place = self._sources[variables[0]], _value_of(other), self._places[variables[0]]
        is_text = not any(
            isinstance(own, Call) and own.name in ("LANG", "DATATYPE") for own in subexpressions([subject])
        )
        if not is_text or name not in (*_MARKS, "SAMETERM", "<", "<=", ">", ">="):
            return lambda _: 0.0
        if name in ("=", "SAMETERM"):
            is_own = subject == variables[0] or (isinstance(subject, Call) and subject.name == "STR")
            return lambda own: (
                1 / max(distinct, 1.0) if is_own and (distinct > _DRAWS or _is_masked(own[place])) else 0.0
            )
        if name not in _MARKS:
            share = DEFAULT_SHARE if isinstance(value.data, str) else 0.0
        else:
            share = max(_text_share(sketch, _needle(expression, value.lexical, self._context)), 1 / max(distinct, 1.0))
        return lambda solution: share if _is_masked(solution[place]) else 0.0


def _is_masked(value: Value | None) -> bool:
    return value is not None and (value.kind in (BLANK, IRI) or MASK in value.lexical)
