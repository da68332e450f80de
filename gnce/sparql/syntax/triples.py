"""Reading triple patterns, with their blank nodes, collections and property paths."""

from collections.abc import Mapping
from typing import Any

from gnce.rdf.terms import RDF, RDF_TYPE
from gnce.sparql.algebra import HIDDEN, Alternatives, Chain, Inverse, NegatedSet, PropertyPath, Repetition, Triple
from gnce.sparql.dialects import HINTS, ORDINARY_PREDICATES, are_ordinary, is_hint, refuse_magic
from gnce.sparql.syntax.atoms import AtomReader, is_iri, is_variable
from gnce.sparql.syntax.cursor import invalid

_FIRST, _REST, _NIL = (f"<{RDF}{name}>" for name in ("first", "rest", "nil"))
_CLOSING = {"[": "]", "(": ")"}
_PATH_MARKS = frozenset("/|?*+")
_PATH_STARTS = frozenset("a^!(")


class TripleReader(AtomReader):
    def __init__(self, text: str, prefixes: Mapping[str, str]) -> None:
        super().__init__(text, prefixes)
        self.scope: list[str] = []
        """The variables in scope so far, among other atoms. A group's own are those that were added since it began."""
        self.block = 0
        """The index of the first token of the basic graph pattern that is being read."""
        self.labels: dict[str, tuple[str, int]] = {}
        """For each blank node's label, its hidden variable and the `block` in which it stands."""
        self.takes_paths = True
        self.is_matched_here = True
        """False in a template and within SERVICE, where no predicate is taken for a hint or a magic predicate."""
        self._hidden = 0

    def triples(self, parts: list[Any]) -> None:
        """Read the triple patterns of one subject, and append them to `parts`."""
        subject, predicate, target, after = self.tokens[self.at : self.at + 4]
        if (
            predicate in ORDINARY_PREDICATES
            and self.is_verbatim
            and predicate[0] == "<"
            and (subject[0] == "?" != subject or (subject[0] == "<" and subject[-1] == ">"))
            and (target[0] == "?" != target or (target[0] == "<" and target[-1] == ">"))
            and after not in ",;"
        ):  # Most patterns are three tokens that are atoms as they stand.
            self.at += 3
            self.scope += subject, target
            parts.append(Triple(subject, predicate, target))
            return
        if subject in _CLOSING and self._is_at_nested_node():
            subject = self._new_hidden()
            self._nested_node(subject, parts)
            if not self._is_at_predicate():
                return
        else:
            subject = self._node("a triple pattern, a keyword such as FILTER, or '}'")
        self._properties(subject, parts)

    def _is_at_nested_node(self) -> bool:
        token = self.tokens[self.at]
        return token in _CLOSING and self.tokens[self.at + 1] != _CLOSING[token]

    def _is_at_predicate(self) -> bool:
        token = self.tokens[self.at]
        return token in _PATH_STARTS or is_variable(token) or is_iri(token)

    def _new_hidden(self) -> str:
        self._hidden += 1
        return f"{HIDDEN}{self._hidden - 1}"

    def _node(self, expected: str) -> str:
        token = self.tokens[self.at]
        first = token[0]
        if first in "?$" and token != "?":
            self.at += 1
            variable = token if first == "?" else "?" + token[1:]
            self.scope.append(variable)
            return variable
        if first == "_":
            self.at += 1
            if token not in self.labels:
                self.labels[token] = self._new_hidden(), self.block
            variable, block = self.labels[token]
            if block != self.block:
                invalid(f"the blank node {token:.80} stands in two basic graph patterns. Make it a variable")
            return variable
        if first in "[(":
            self.at += 2
            return self._new_hidden() if first == "[" else _NIL
        return self.constant(expected)

    def _nested_node(self, node: str, parts: list[Any]) -> None:
        """Read a blank node with properties, as in [ :p :o ], or a collection."""
        bracket = self.tokens[self.at]
        self.enter(bracket)
        if bracket == "[":
            self._properties(node, parts)
        while bracket == "(" and node != _NIL:
            self._object(node, _FIRST, parts)
            rest = _NIL if self.tokens[self.at] == ")" else self._new_hidden()
            parts.append(Triple(node, _REST, rest))
            node = rest
        self.leave(_CLOSING[bracket])

    def _properties(self, subject: str, parts: list[Any]) -> None:
        tokens = self.tokens
        while True:
            start = self.at
            predicate = self._predicate()
            end = self.at
            self._object(subject, predicate, parts)
            while tokens[self.at] == ",":
                self.at += 1
                if not isinstance(predicate, str):
                    self.count_repeat(start, end)
                self._object(subject, predicate, parts)
            if tokens[self.at] != ";":
                return
            while tokens[self.at] == ";":
                self.at += 1
            if not self._is_at_predicate():
                return

    def _object(self, subject: str, predicate: PropertyPath, parts: list[Any]) -> None:
        if self.tokens[self.at] in _CLOSING and self._is_at_nested_node():
            node = self._new_hidden()
            self._add(subject, predicate, node, parts)
            self._nested_node(node, parts)
        else:
            self._add(subject, predicate, self._node("an object"), parts)

    def _add(self, subject: str, path: PropertyPath, target: str, parts: list[Any]) -> None:
        """Append a pattern, unless it is a hint. An inverse or a sequence at a path's top becomes plain triples."""
        while isinstance(path, Inverse):
            subject, path, target = target, path.path, subject
        if isinstance(path, Chain):
            stops = [subject, *(self._new_hidden() for _ in path.steps[1:]), target]
            for position, step in enumerate(path.steps):
                self._add(stops[position], step, stops[position + 1], parts)
        elif HINTS not in self.dropped or not (self.is_matched_here and isinstance(path, str) and is_hint(path)):
            parts.append(Triple(subject, path, target))

    def _predicate(self) -> PropertyPath:
        token = self.tokens[self.at]
        if token[0] in "?$":
            return self._node("a predicate")
        if self.takes_paths and (token in _PATH_STARTS or self.tokens[self.at + 1] in _PATH_MARKS):
            return self._path()
        return self._predicate_iri(is_in_path=False)

    def _predicate_iri(self, is_in_path: bool = True) -> str:
        if self.tokens[self.at] == "a":
            self.at += 1
            return RDF_TYPE
        iri = self.iri("a predicate")
        if iri not in ORDINARY_PREDICATES and self.is_matched_here and not are_ordinary([iri]):
            refuse_magic(iri)
            if is_in_path:
                invalid(f"the hint {iri:.200} stands in a property path. Give it a triple of its own")
            self.dropped[HINTS] = None
        return iri

    def _path(self) -> PropertyPath:
        tokens, alternatives = self.tokens, []
        while True:
            steps = [self._step()]
            while tokens[self.at] == "/":
                self.at += 1
                steps.append(self._step())
            alternatives.append(Chain(tuple(steps)) if len(steps) > 1 else steps[0])
            if tokens[self.at] != "|":
                return Alternatives(tuple(alternatives)) if len(alternatives) > 1 else alternatives[0]
            self.at += 1

    def _step(self) -> PropertyPath:
        tokens = self.tokens
        is_inverse = tokens[self.at] == "^"
        if is_inverse:
            self.at += 1
        if tokens[self.at] == "(":
            self.enter("(")
            path = self._path()
            self.leave(")")
        elif tokens[self.at] == "!":
            self.at += 1
            path = self._negated_set()
        else:
            path = self._predicate_iri()
        modifier: Any = tokens[self.at]
        if modifier in ("?", "*", "+"):
            self.at += 1
            path = Repetition(path, modifier)
        return Inverse(path) if is_inverse else path

    def _negated_set(self) -> NegatedSet:
        forward: list[str] = []
        backward: list[str] = []
        is_list = self.take("(")
        if is_list and self.take(")"):
            return NegatedSet(())
        while True:
            (backward if self.take("^") else forward).append(self._predicate_iri())
            if not (is_list and self.take("|")):
                break
        if is_list:
            self.expect(")")
        return NegatedSet(tuple(forward), tuple(backward))
