"""Reading groups in braces, and their parts: OPTIONAL, UNION, MINUS, BIND, VALUES, GRAPH and SERVICE."""

from collections.abc import Mapping

from gnce.sparql.algebra import (
    Bind,
    Expression,
    Group,
    Minus,
    NamedGraph,
    Optional,
    Part,
    Select,
    Service,
    Union,
    Values,
)
from gnce.sparql.dialects import LABEL_SERVICE
from gnce.sparql.syntax.atoms import is_variable
from gnce.sparql.syntax.cursor import invalid
from gnce.sparql.syntax.expressions import ExpressionReader
from gnce.sparql.syntax.label_service import LABEL_SERVICE_IRI, LabelRequest

_PART_STARTS = frozenset({"{", "FILTER", "OPTIONAL", "MINUS", "BIND", "VALUES", "GRAPH", "SERVICE", "INCLUDE"})


class GroupReader(ExpressionReader):
    def __init__(self, text: str, prefixes: Mapping[str, str]) -> None:
        super().__init__(text, prefixes)
        self.has_graph = False
        self.filter_places: list[tuple[Group, list[int]]] = []
        self.label_requests: list[LabelRequest] = []
        """The uses of the label service within the SELECT that is being read."""

    def subquery(self) -> Select:
        """Read a subquery. The reader in `queries` implements this."""
        raise NotImplementedError

    def included(self) -> Select:
        """Read the name after INCLUDE, and return its subquery. The reader in `queries` implements this."""
        raise NotImplementedError

    def unscoped_group(self) -> Group:
        start, block, takes_aggregates = len(self.scope), self.block, self.takes_aggregates
        self.takes_aggregates = False
        group = self.group()
        del self.scope[start:]
        self.block, self.takes_aggregates = block, takes_aggregates
        return group

    def group(self) -> Group:
        self.enter("{")
        group = Group((self.subquery(),)) if self.tokens[self.at].upper() == "SELECT" else self._parts()
        self.leave("}")
        return group

    def _parts(self) -> Group:
        tokens, scope = self.tokens, self.scope
        parts: list[Part] = []
        filters: list[Expression] = []
        places: list[int] = []
        label_services: list[Group] = []
        bound: set[str] = set()  # The group's part of the scope, up to `unread`. Only BIND needs it.
        start = unread = len(scope)
        self.block, needs_dot = self.at, False
        while (token := tokens[self.at]) != "}":
            if token[0] in "?<" or (word := token.upper()) not in _PART_STARTS:
                if needs_dot:
                    self.fail("'.' or '}'")
                self.triples(parts)
                needs_dot = True
            elif word == "FILTER":
                self.at += 1
                filters.append(self.constraint())
                places.append(len(parts))
                needs_dot = False
            else:
                part = self._part(word)
                if isinstance(part, Bind):
                    bound.update(scope[unread:])
                    unread = len(scope)
                    if part.variable in bound:
                        invalid(f"BIND gives a value to {part.variable:.80}, which is in use. Give it a new name")
                    scope.append(part.variable)
                if isinstance(part, Service) and part.name == LABEL_SERVICE_IRI and self.is_matched_here:
                    label_services.append(part.group)
                else:
                    parts.append(part)
                self.block, needs_dot = self.at, False
            if tokens[self.at] == ".":
                self.at += 1
                needs_dot = False
        group = Group(tuple(parts), tuple(filters))
        if filters:
            self.filter_places.append((group, places))
        if label_services:
            self.dropped[LABEL_SERVICE] = None
            self.label_requests.append(LabelRequest(group, frozenset(scope[start:]), label_services))
        return group

    def _part(self, word: str) -> Part:
        if word == "{":
            branches = [self.group()]
            while self.take("UNION"):
                branches.append(self.group())
            return Union(tuple(branches)) if len(branches) > 1 else self._nested(branches[0])
        self.at += 1
        if word == "OPTIONAL":
            return Optional(self.group())
        if word == "MINUS":
            return Minus(self.unscoped_group())
        if word == "VALUES":
            return self.values()
        if word == "BIND":
            self.enter("(")
            expression = self.expression()
            self.expect("AS")
            variable = self.variable()
            self.leave(")")
            return Bind(expression, variable)
        if word == "GRAPH":
            self.has_graph = True
            self.scope.append(name := self.variable_or_iri())
            return NamedGraph(name, self.group())
        return self._service() if word == "SERVICE" else self.included()

    def _nested(self, group: Group) -> Group | Select:
        """Return a lone subquery without the group around it, unless labels will be bound in that group."""
        if len(group.parts) != 1 or group.filters or not isinstance(group.parts[0], Select):
            return group
        return group if self.label_requests and self.label_requests[-1].group is group else group.parts[0]

    def _service(self) -> Service:
        is_silent, was_matched_here = self.take("SILENT"), self.is_matched_here
        self.scope.append(name := self.variable_or_iri())
        self.is_matched_here = False
        group = self.unscoped_group() if name == LABEL_SERVICE_IRI and was_matched_here else self.group()
        self.is_matched_here = was_matched_here
        return Service(name, group, is_silent)

    def values(self) -> Values:
        has_brackets = self.take("(")
        variables = [] if has_brackets else [self.variable()]
        if has_brackets:
            while is_variable(self.tokens[self.at]):
                variables.append(self.variable())
            self.expect(")")
        if len(set(variables)) < len(variables):
            invalid("VALUES names a variable twice. Name each once")
        self.scope += variables
        self.expect("{")
        rows = []
        while self.tokens[self.at] != "}":
            rows.append(self._row(len(variables)) if has_brackets else (self._value("a value or '}'"),))
        self.at += 1
        return Values(tuple(variables), tuple(rows))

    def _row(self, length: int) -> tuple[str | None, ...]:
        self.expect("(")
        row = []
        while self.tokens[self.at] != ")":
            row.append(self._value("a value or ')'"))
        self.at += 1
        if len(row) != length:
            invalid("a row of VALUES has more or fewer values than there are variables. Fill it with UNDEF")
        return tuple(row)

    def _value(self, expected: str) -> str | None:
        return None if self.tokens[self.at][0] in "Uu" and self.take("UNDEF") else self.constant(expected)
