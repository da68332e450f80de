"""Reading expressions: operators, built-in functions and aggregates."""

from gnce.errors import QueryError
from gnce.rdf import terms
from gnce.sparql.algebra import Aggregate, Call, Exists, Expression, Group
from gnce.sparql.syntax.atoms import is_iri
from gnce.sparql.syntax.cursor import MAX_OPERATORS, invalid
from gnce.sparql.syntax.triples import TripleReader

AGGREGATES = frozenset({"COUNT", "SUM", "MIN", "MAX", "AVG", "SAMPLE", "GROUP_CONCAT"})
_FUNCTIONS_BY_ARITY = {
    (0,): "RAND NOW UUID STRUUID",
    (0, 1): "BNODE",
    (1,): "STR LANG DATATYPE BOUND IRI URI ABS CEIL FLOOR ROUND STRLEN UCASE LCASE ENCODE_FOR_URI YEAR MONTH DAY HOURS "
    "MINUTES SECONDS TIMEZONE TZ MD5 SHA1 SHA256 SHA384 SHA512 ISIRI ISURI ISBLANK ISLITERAL ISNUMERIC",
    (2,): "LANGMATCHES CONTAINS STRSTARTS STRENDS STRBEFORE STRAFTER STRLANG STRDT SAMETERM",
    (2, 3): "REGEX SUBSTR",
    (3,): "IF",
    (3, 4): "REPLACE",
    (): "CONCAT COALESCE",  # Any number.
}
_ARITIES = {name: arities for arities, names in _FUNCTIONS_BY_ARITY.items() for name in names.split()}
_SYNONYMS = {"URI": "IRI", "ISURI": "ISIRI"}
_CALL_WORDS = frozenset({*_ARITIES, *AGGREGATES, "EXISTS", "NOT"})
_COMPARISONS = frozenset({"=", "!=", "<", ">", "<=", ">="})


def _joined(operator: str, operands: list[Expression]) -> Expression:
    """Join operands with && or ||, and flatten those that have the same operator."""
    flat: list[Expression] = []
    for operand in operands:
        flat += operand.arguments if isinstance(operand, Call) and operand.name == operator else (operand,)
    return Call(operator, tuple(flat))


class ExpressionReader(TripleReader):
    takes_aggregates = False

    def unscoped_group(self) -> Group:
        """Read a group whose variables are not in scope after it. `GroupReader` implements this."""
        raise NotImplementedError

    def bracketed(self) -> Expression:
        self.enter("(")
        expression = self.expression()
        self.leave(")")
        return expression

    def is_at_constraint(self) -> bool:
        token = self.tokens[self.at]
        return token == "(" or token.upper() in _CALL_WORDS or is_iri(token)

    def constraint(self) -> Expression:
        """Read what may follow FILTER: an expression in brackets, or a call."""
        token = self.tokens[self.at]
        if token == "(":
            return self.bracketed()
        if (word := token.upper()) in _CALL_WORDS:
            return self.built_in(word)
        return self._function(self.iri("an expression in brackets, or a function"))

    def expression(self) -> Expression:
        """Read an expression. To keep the stack shallow, this one method reads ||, && and the comparisons."""
        tokens = self.tokens
        alternatives: list[Expression] = []
        conditions: list[Expression] = []
        while True:
            value = self._operand()
            if (token := tokens[self.at])[0] in "+-*/":
                value, token = self._sum(value), tokens[self.at]
            if token in _COMPARISONS:
                self.at += 1
                value = Call(token, (value, self._sum(self._operand())))
            elif token not in ")," and (word := token.upper()) in ("IN", "NOT"):
                self.take("NOT")
                self.expect("IN")
                value = Call("IN" if word == "IN" else "NOT IN", (value, *self._arguments()))
            token = tokens[self.at]
            if token == "&&":
                conditions.append(value)
            else:
                if conditions:
                    value, conditions = _joined("&&", [*conditions, value]), []
                if token != "||":
                    return _joined("||", [*alternatives, value]) if alternatives else value
                alternatives.append(value)
            self.at += 1

    def _sum(self, value: Expression) -> Expression:
        """Read the rest of a chain of + - * and /, if one follows its first operand."""
        tokens = self.tokens
        if tokens[self.at][0] not in "+-*/":
            return value
        earlier: tuple[str, Expression] | None = None  # The sum so far, and the sign after it.
        for _ in range(MAX_OPERATORS + 1):
            token = tokens[self.at]
            if token in ("*", "/"):
                self.at += 1
                value = Call(token, (value, self._operand()))
                continue
            if earlier:
                value = Call(earlier[0], (earlier[1], value))
            if token[0] not in "+-":
                return value
            self.at += 1
            earlier = token[0], value
            value = terms.number(token[1:]) if token[1:] else self._operand()  # In ?a -1, the sign is the operator.
        raise QueryError(
            f"The query has a chain of more than the limit of {MAX_OPERATORS} arithmetic operators. Split it with BIND."
        )

    def _operand(self) -> Expression:
        tokens, operator = self.tokens, ""
        token = tokens[self.at]
        if token[0] == "?" != token:
            self.at += 1
            return token
        if token in ("!", "+", "-"):
            self.at += 1
            operator, token = token, tokens[self.at]
        value: Expression
        if token[0] in "?$":
            value = self.variable()
        elif token == "(":
            value = self.bracketed()
        elif (word := token.upper()) in _CALL_WORDS:
            value = self.built_in(word)
        else:
            value = self.constant("an expression")
            if value[0] == "<" and tokens[self.at] == "(":
                value = self._function(value)
        return Call(operator, (value,)) if operator else value

    def _arguments(self) -> tuple[Expression, ...]:
        self.enter("(")
        arguments = [] if self.tokens[self.at] == ")" else [self.expression()]
        while self.tokens[self.at] == ",":
            self.at += 1
            arguments.append(self.expression())
        self.leave(")")
        return tuple(arguments)

    def _function(self, iri: str) -> Call:
        if self.tokens[self.at + 1].upper() != "DISTINCT":
            return Call(iri, self._arguments())
        self.enter("(")
        self.at += 1
        arguments = [self.expression()]
        while self.take(","):
            arguments.append(self.expression())
        self.leave(")")
        return Call(iri, (Call("DISTINCT", tuple(arguments)),))

    def built_in(self, name: str) -> Expression:
        self.at += 1
        if name in AGGREGATES:
            return self._aggregate(name)
        if name in ("EXISTS", "NOT"):
            if name == "NOT":
                self.expect("EXISTS")
            return Exists(self.unscoped_group(), name == "NOT")
        if name == "BOUND":
            self.expect("(")
            variable = self.variable()
            self.expect(")")
            return Call(name, (variable,))
        arguments, arities = self._arguments(), _ARITIES[name]
        if arities and len(arguments) not in arities:
            allowed = " or ".join(map(str, arities))
            invalid(f"the number of arguments of {name} is {len(arguments)}, but it must be {allowed}")
        name = _SYNONYMS.get(name, name)
        return Call(name, (*arguments, terms.iri(self.base)) if name == "IRI" and self.base else arguments)

    def _aggregate(self, name: str) -> Aggregate:
        if not self.takes_aggregates:
            invalid(
                f"{name} may stand only in SELECT, HAVING and ORDER BY, and not within another aggregate. "
                "Compute it in a subquery"
            )
        self.enter("(")
        is_distinct, separator = self.take("DISTINCT"), " "
        self.takes_aggregates = False
        argument = None if name == "COUNT" and self.take("*") else self.expression()
        self.takes_aggregates = True
        if name == "GROUP_CONCAT" and self.take(";"):
            self.expect("SEPARATOR")
            self.expect("=")
            separator = self.string()
        self.leave(")")
        return Aggregate(name, argument, is_distinct, separator)
