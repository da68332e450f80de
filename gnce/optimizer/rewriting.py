"""A query's text with its steps in another order. All that is outside the WHERE clause stays as it was written."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gnce.optimizer.adapter import JoinOrder
from gnce.optimizer.ordering import Move
from gnce.optimizer.steps import Kind
from gnce.sparql import tokens
from gnce.sparql.algebra import (
    HIDDEN,
    Aggregate,
    Alternatives,
    Chain,
    Column,
    Exists,
    Group,
    Inverse,
    Lateral,
    NegatedSet,
    Part,
    PropertyPath,
    Repetition,
    Select,
    Triple,
    Union,
)
from gnce.sparql.dialects import DEFINE
from gnce.sparql.scopes import expressions_after_grouping, in_scope, subexpressions
from gnce.sparql.writer import write_tersely

_LANDMARK = re.compile(
    rf"{tokens.COMMENT}|{tokens.IRI}|{tokens.STRING}|([{{}}]|\\[uU]|(?<![\w?$:-])(?i:EXISTS|CONSTRUCT)(?![\w:.-]))|\\."
)
_VARIABLE = re.compile(tokens.VARIABLE)
_ALL_DISTINCT_ROWS = Aggregate("COUNT", None, is_distinct=True)


class _UnwritableError(Exception):
    """A subquery that is to hide variables would have none left to select."""


class Rewriter:
    """Writes the steps one after the other. A subclass adds what makes one engine keep them so."""

    nests_filters = False
    """Whether a filter closes a group around the steps before it. Otherwise the engine places it."""
    keeps_columns = False
    """Whether SELECT * must give its columns in the order in which the query first names them."""

    def __init__(self, order: JoinOrder) -> None:
        self._order, self._names = order, dict[str, str]()
        self._text = order.source if isinstance(order.source, str) else "SELECT * WHERE {}"
        self._taken = f"{self._text} {' '.join(order.steps.atoms)}"
        self._free_names = self._unused("?b")
        self._helpers = 0

    def joined(self, move: Move, part: Part) -> list[Part]:
        """What stands for a join that has steps before it in its group."""
        return [part]

    def clause(self, where: Group) -> Group:
        return where

    def helper_variable(self) -> str:
        """One that the query's results will not show."""
        self._helpers += 1
        return next(self._free_names)

    def text(self) -> str | None:
        """None where the order cannot be written."""
        order, is_plain = self._order, type(self) is Rewriter
        found = _where_clause(self._text, has_values=order.tree.select.values is not None)
        if found is None or set(order.tree.dropped if isinstance(order.source, str) else ()) - {DEFINE}:
            return None
        start, end, is_template = found
        if is_template and not is_plain:
            return None
        if is_plain and isinstance(order.source, str) and all(step.is_plain_triple for step in order.steps.all):
            hidden = dict.fromkeys(atom for atom in order.steps.atoms if atom.startswith(HIDDEN))
            self._names = dict(zip(hidden, self._unused("_:b"), strict=False))
        try:
            where = self.clause(self._where(order.tree.select, order.moves, is_top=True))
        except _UnwritableError:
            return None
        return self._text[:start] + write_tersely(where).replace("\t", "\\t") + self._text[end:]

    def _unused(self, stem: str) -> Iterator[str]:
        return (name for number in itertools.count() if (name := f"{stem}{number}")[1:] not in self._taken)

    def _where(self, select: Select, moves: list[Move], is_top: bool = False) -> Group:
        """A subquery around the clause keeps new variables out of a *."""
        helpers, where = self._helpers, self._group(moves)
        is_star = select.columns is None and (not is_top or self._order.tree.form in ("SELECT", "DESCRIBE"))
        shows_all = is_star or _ALL_DISTINCT_ROWS in subexpressions(expressions_after_grouping(select))
        if not shows_all or not (self._helpers > helpers or (is_top and is_star and self.keeps_columns)):
            return where
        visible = [self._atom(name) for name in in_scope(select.where) if not self._is_hidden(name)]
        if not visible:
            raise _UnwritableError
        return Group((Select(where, tuple(Column(name, name) for name in visible)),))

    def _is_hidden(self, atom: str) -> bool:
        return atom.startswith(HIDDEN) and isinstance(self._order.source, str)

    def _atom(self, atom: str) -> str:
        """A blank node cannot span two groups, so it becomes a variable."""
        if atom[0] == "?" and atom not in self._names and not _VARIABLE.fullmatch(atom):
            self._names[atom] = self.helper_variable() if self._is_hidden(atom) else next(self._free_names)
        return self._names.get(atom, atom)

    def _group(self, moves: list[Move]) -> Group:
        parts, filters = list[Part](), list[Any]()
        for move in moves:
            if move.step.kind is Kind.FILTER:
                filters.append(self._node(move))
                continue
            if filters and self.nests_filters:
                parts, filters = [Group(tuple(parts), tuple(filters))], []
            is_joined = parts and move.step.kind is Kind.JOIN
            parts += self.joined(move, self._node(move)) if is_joined else [self._node(move)]
        return Group(tuple(parts), tuple(filters))

    def _node(self, move: Move) -> Any:
        node = move.step.node
        if isinstance(node, Triple):
            subject, target = self._atom(node.subject), self._atom(node.object)
            if move.is_reversed:
                return Triple(target, _inverted(node.predicate), subject)
            return Triple(
                subject, self._atom(node.predicate) if isinstance(node.predicate, str) else node.predicate, target
            )
        if not move.groups:
            return node
        match node:
            case Select():
                return replace(node, where=self._where(node, move.groups[0]))
            case Union():
                return Union(tuple(map(self._group, move.groups)))
            case Group():
                return self._group(move.groups[0])
            case Exists():
                return Exists(self._group(move.groups[0]), node.is_negated)
        return replace(node, group=self._group(move.groups[0]))  # type: ignore[type-var]


class LateralRewriter(Rewriter):
    """For engines that have LATERAL, and so evaluate each step under the rows before it."""

    nests_filters = True

    def joined(self, move: Move, part: Part) -> list[Part]:
        return [Lateral(part if isinstance(part, Group) else Group((part,))) if move.is_lateral else part]


def _inverted(path: PropertyPath) -> PropertyPath:
    """With each ^ at a predicate, since an engine would undo one around the whole path.

    >>> _inverted(Repetition(Chain(("<urn:p>", Inverse("<urn:q>"))), "+")).path.steps
    ('<urn:q>', Inverse(path='<urn:p>'))
    """
    match path:
        case Inverse():
            return path.path
        case Chain():
            return Chain(tuple(map(_inverted, path.steps[::-1])))
        case Alternatives():
            return Alternatives(tuple(map(_inverted, path.paths)))
        case Repetition():
            return Repetition(_inverted(path.path), path.modifier)
        case NegatedSet() if path.forward or path.backward:
            return NegatedSet(path.backward, path.forward)
    return Inverse(path)


def _where_clause(text: str, has_values: bool) -> tuple[int, int, bool] | None:
    """Where its braces start and end, and whether it is CONSTRUCT's template too. None if escapes may hide them."""
    groups, depth, start, previous, constructs = [], 0, 0, "", False
    for match in _LANDMARK.finditer(text):
        mark = (match[1] or "").upper()
        if mark == "\\U":
            return None
        if mark == "{" and depth == 0:
            start = -1 if previous == "EXISTS" else match.start()
        depth += (mark == "{") - (mark == "}")
        if mark == "}" and depth == 0 and start >= 0:
            groups.append((start, match.end()))
        previous, constructs = mark or previous, constructs or mark == "CONSTRUCT"
    groups = groups[:-1] if has_values else groups  # The last braces are those of the trailing VALUES.
    return (*groups[-1], constructs and len(groups) == 1) if groups else None
