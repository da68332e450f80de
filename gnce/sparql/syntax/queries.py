"""The parser's entry points, and the reading of whole queries: the four forms, subqueries and solution modifiers."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from gnce.errors import QueryError
from gnce.sparql.algebra import Aggregate, Call, Column, Expression, Group, Notes, Ordering, Select, Triple, WholeQuery
from gnce.sparql.query import Query, QueryLike, from_patterns
from gnce.sparql.scopes import is_grouped
from gnce.sparql.syntax.atoms import is_iri, is_variable
from gnce.sparql.syntax.cursor import END, MAX_DEPTH, MAX_DIGITS, MAX_SUBQUERY_NESTING, check_depth, invalid, too_deep
from gnce.sparql.syntax.expressions import AGGREGATES
from gnce.sparql.syntax.groups import GroupReader
from gnce.sparql.syntax.label_service import bind_labels


def read_query(text: str, prefixes: Mapping[str, str]) -> WholeQuery:
    """Parse a query's text. `prefixes` holds the namespaces of prefixes that it may use without declaring them."""
    return _QueryReader(text, prefixes).query()


def tree_of(source: QueryLike | Query | WholeQuery, prefixes: Mapping[str, str]) -> WholeQuery:
    """Return the tree of a query that is given as text, as a list of triple patterns, or already parsed."""
    if isinstance(source, str):
        return read_query(source, prefixes)
    if isinstance(source, WholeQuery):
        return source
    query = source if isinstance(source, Query) else from_patterns(source)
    # A Query has only the names of its modifiers, so the tree is without them too.
    where = Group(tuple(itertools.starmap(Triple, query.patterns)))
    return WholeQuery(Select(where), dropped=query.left_out, notes=Notes(False, True, []))


@dataclass(slots=True)
class _Projection:
    duplicates: Any = ""
    columns: list[Column] | None = None
    assigned: set[int] = field(default_factory=set)
    """The indexes of the columns that give a variable its value."""
    has_bare_aggregate: bool = False
    """Whether an aggregate lacks its brackets or its name, as Virtuoso allows."""


_ALL_COLUMNS = _Projection()


@dataclass(slots=True)
class _NamedSubquery:
    start: int
    end: int
    """The subquery is tokens[start:end], with its braces."""
    is_read: bool = False
    is_open: bool = False


class _QueryReader(GroupReader):
    def __init__(self, text: str, prefixes: Mapping[str, str]) -> None:
        super().__init__(text, prefixes)
        self._named: dict[str, _NamedSubquery] = {}
        self._free_names: Iterator[str] | None = None
        self._open_subqueries = 0

    def query(self) -> WholeQuery:
        self.prologue()
        tokens = self.tokens
        form: Any = tokens[self.at].upper()
        if form not in ("SELECT", "ASK", "CONSTRUCT", "DESCRIBE"):
            self.fail("SELECT, ASK, CONSTRUCT or DESCRIBE")
        self.at += 1
        projection = self._projection() if form == "SELECT" else None
        described = self._described() if form == "DESCRIBE" else ()
        is_short = form == "CONSTRUCT" and tokens[self.at] != "{"
        template = self._template(is_matched=False) if form == "CONSTRUCT" and not is_short else ()
        default_graphs, named_graphs = self._dataset() if tokens[self.at].upper() in ("FROM", "WITH") else ((), ())

        self.scope.clear()
        has_where = self.take("WHERE") or form != "DESCRIBE" or tokens[self.at] == "{"
        if is_short:
            if self.tokens[self.at - 1].upper() != "WHERE":
                self.fail("a template in braces, or WHERE")
            where = Group(template := self._template(is_matched=True))
        else:
            where = self.group() if has_where else Group()
        select = self._select(projection, where, 0)
        if self.tokens[self.at] != END:
            self.fail("the end of the query")

        notes = Notes(self.has_graph, has_where, self.filter_places, self.is_standard and not self._named)
        dropped = tuple(self.dropped)
        for named in self._named.values():
            if not named.is_read:
                self._read_named(named)  # Only to report its syntax errors.
        if self._named or len(self.tokens) > MAX_DEPTH:  # Each level of the tree takes a token.
            check_depth(select)
        return WholeQuery(select, form, template, described, default_graphs, named_graphs, dropped, notes)

    def _dataset(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Read the clauses FROM and WITH. Return the graphs of FROM, and those of FROM NAMED."""
        default_graphs, named_graphs = list[str](), list[str]()
        while self.take("FROM"):
            (named_graphs if self.take("NAMED") else default_graphs).append(self.iri())
        while self.take("WITH"):
            self._pass_named_subquery()
        return tuple(default_graphs), tuple(named_graphs)

    def _described(self) -> tuple[str, ...]:
        if self.take("*"):
            return ()
        atoms = [self.variable_or_iri()]
        while is_variable(token := self.tokens[self.at]) or is_iri(token):
            atoms.append(self.variable_or_iri())
        return tuple(atoms)

    def _template(self, is_matched: bool) -> tuple[Triple, ...]:
        triples: list[Triple] = []
        self.takes_paths, self.is_matched_here = False, is_matched
        self.enter("{")
        while self.tokens[self.at] != "}":
            self.triples(triples)
            if not self.take("."):
                break
        self.leave("}")
        self.takes_paths = self.is_matched_here = True
        self.labels.clear()  # A template's blank nodes are not those of the WHERE clause.
        return tuple(triples)

    def subquery(self) -> Select:
        self.at += 1
        self._open_subqueries += 1
        if self._open_subqueries > MAX_SUBQUERY_NESTING:
            raise too_deep()
        outer_requests, self.label_requests = self.label_requests, []
        projection, start = self._projection(), len(self.scope)
        self.take("WHERE")
        select = self._select(projection, self.group(), start)
        if select.columns is not None:
            self.scope[start:] = [column.variable for column in select.columns if column.variable]
        self.label_requests = outer_requests
        self._open_subqueries -= 1
        return select

    def _projection(self) -> _Projection:
        if self.tokens[self.at] == "*":
            self.at += 1
            return _ALL_COLUMNS
        tokens, projection = self.tokens, _Projection()
        if (word := tokens[self.at].upper()) in ("DISTINCT", "REDUCED"):
            self.at += 1
            projection.duplicates = word
        if self.take("*"):
            return projection
        columns = projection.columns = []
        self.takes_aggregates, needs_column = True, True
        while True:
            token = tokens[self.at]
            if token[0] in "?$":
                variable = self.variable()
                columns.append(Column(variable, variable))
            elif token == "(" or token.upper() in AGGREGATES:
                columns.append(self._computed_column(projection, len(columns)))
            elif needs_column:
                self.fail("a variable, or (an expression AS ?name)" if columns else "* or a variable")
            else:
                self.takes_aggregates = False
                return projection
            needs_column = self.take(",")  # Virtuoso allows it.

    def _computed_column(self, projection: _Projection, place: int) -> Column:
        """Read (expression AS ?name), or one of Virtuoso's COUNT(*), COUNT(*) AS ?name, (COUNT(*)) and DISTINCT(?x)."""
        has_brackets = self.tokens[self.at] == "("
        if has_brackets:
            self.enter("(")
        expression = self.expression()
        variable = self.variable() if self.take("AS") else None
        is_plain = variable is None and isinstance(expression, str) and expression[0] == "?"
        if variable is None and has_brackets and not is_plain and not isinstance(expression, Aggregate):
            self.fail("AS")
        if has_brackets:
            self.leave(")")
        if not is_plain or self.tokens[self.at].upper() == "AS":
            projection.assigned.add(place)
            projection.has_bare_aggregate |= not is_plain and not (has_brackets and variable)
            return Column(expression, variable or (self.variable() if self.take("AS") else self._free_name()))
        return Column(expression, str(expression))

    def _free_name(self) -> str:
        if self._free_names is None:
            used = {token[1:] for token in self.tokens if is_variable(token)}
            self._free_names = (f"?callret_{number}" for number in itertools.count() if f"callret_{number}" not in used)
        return next(self._free_names)

    def _select(self, projection: _Projection | None, where: Group, start: int) -> Select:
        """Read the solution modifiers, and build the Select. The WHERE clause's variables are scope[start:]."""
        columns = tuple(projection.columns) if projection and projection.columns else None
        duplicates: Any = projection.duplicates if projection else ""
        end = len(self.scope)
        modifiers = {} if self.tokens[self.at] in (END, "}") else self._modifiers()
        if projection and projection.has_bare_aggregate:
            self.is_standard = False
            if not where.parts:  # With nothing to aggregate, this is a mistake and not Virtuoso's dialect.
                invalid("an aggregate in SELECT lacks its brackets or its name. Write (COUNT(*) AS ?name)")
            # Virtuoso groups by the plain columns, unless it is told otherwise.
            plain = tuple(column for place, column in enumerate(columns or ()) if place not in projection.assigned)
            modifiers.setdefault("group_by", plain)
        select = Select(where, columns, duplicates, **modifiers)
        if self.label_requests:
            self.scope += bind_labels(select, self.label_requests, set(self.scope[start:]))
        if projection and (projection.assigned or select.group_by or select.having or select.order_by):
            _check_columns(select, self.scope[start:end], projection.assigned)
        return select

    def _modifiers(self) -> dict[str, Any]:
        """Read the solution modifiers and a trailing VALUES, and return them as keyword arguments of Select."""
        tokens = self.tokens
        found: dict[str, Any] = {}
        if self.take("GROUP"):
            self.expect("BY")
            keys = [self._group_key()]
            while is_variable(tokens[self.at]) or self.is_at_constraint() or self.take(","):
                keys.append(self._group_key())
            found["group_by"] = tuple(keys)
        self.takes_aggregates = True
        if self.take("HAVING"):
            conditions = [self.constraint()]
            while self.is_at_constraint():
                conditions.append(self.constraint())
            found["having"] = tuple(conditions)
        if self.take("ORDER"):
            self.expect("BY")
            orderings = [self._ordering()]
            while self._is_at_ordering() or self.take(","):
                orderings.append(self._ordering())
            found["order_by"] = tuple(orderings)
        self.takes_aggregates = False
        while (word := tokens[self.at].lower()) in ("limit", "offset") and word not in found:
            self.at += 1
            found[word] = self._whole_number(word)
        if self.take("VALUES"):
            found["values"] = self.values()
        return found

    def _group_key(self) -> Column:
        expression: Expression
        variable = None
        if self.tokens[self.at] == "(":
            self.enter("(")
            expression = self.expression()
            variable = self.variable() if self.take("AS") else None
            self.leave(")")
        else:
            expression = self.variable() if is_variable(self.tokens[self.at]) else self.constraint()
        if variable is None and isinstance(expression, str) and expression[0] == "?":
            variable = expression
        return Column(expression, variable)

    def _is_at_ordering(self) -> bool:
        token = self.tokens[self.at]
        return is_variable(token) or token.upper() in ("ASC", "DESC") or self.is_at_constraint()

    def _ordering(self) -> Ordering:
        token = self.tokens[self.at]
        if (word := token.upper()) in ("ASC", "DESC"):
            self.at += 1
            return Ordering(self.bracketed(), word == "DESC")
        return Ordering(self.variable() if is_variable(token) else self.constraint())

    def _whole_number(self, word: str) -> int:
        token = self.tokens[self.at]
        if not token.isdigit():
            self.fail("a whole number")
        if len(token) > MAX_DIGITS:
            raise QueryError(f"{word.upper()} has {len(token):,} digits, but the limit is {MAX_DIGITS}. Lower it.")
        self.at += 1
        return int(token)

    def _pass_named_subquery(self) -> None:
        """Skip Blazegraph's WITH { SELECT ... } AS %name. Each INCLUDE parses it anew, to get its own blank nodes."""
        tokens, start, depth = self.tokens, self.at, 1
        self.expect("{")
        self.expect("SELECT")
        while depth:
            if self.at >= self.last:
                self.fail("'}'")
            depth += (tokens[self.at] == "{") - (tokens[self.at] == "}")
            self.at += 1
        end = self.at
        self.expect("AS")
        if (name := self._subquery_name()) in self._named:
            invalid(f"two subqueries are named {name:.80}. Rename one")
        self._named[name] = _NamedSubquery(start, end)

    def _subquery_name(self) -> str:
        if self.tokens[self.at][0] != "%":
            self.fail("a name such as %results")
        self.at += 1
        return self.tokens[self.at - 1]

    def included(self) -> Select:
        name = self._subquery_name()
        if name not in self._named:
            invalid(f"INCLUDE {name:.80} names no subquery. Add: WITH {{ SELECT ... }} AS {name:.80}")
        if self._named[name].is_open:
            invalid(f"the subquery {name:.80} includes itself. Take that INCLUDE out")
        return self._read_named(self._named[name])

    def _read_named(self, named: _NamedSubquery) -> Select:
        if named.is_read:
            self.count_repeat(named.start, named.end)
        at, labels = self.at, self.labels
        self.at, self.labels, named.is_read, named.is_open = named.start, {}, True, True
        self.enter("{")
        select = self.subquery()
        self.leave("}")
        self.at, self.labels, named.is_open = at, labels, False
        return select


def _check_columns(select: Select, scope: list[str], assigned: set[int]) -> None:
    """Enforce the rules on what SELECT may name, which the grammar does not express.

    `scope` holds the variables of the WHERE clause, and `assigned` the indexes of the columns with AS.
    """
    grouped = is_grouped(select)
    if select.columns is None:
        if grouped:
            invalid("SELECT * cannot stand with grouping. Name the variables")
        return
    bound: set[str | None] = set(scope)
    known = {key.variable for key in select.group_by}
    for place, column in enumerate(select.columns):
        if place in assigned and column.variable in bound:
            invalid(f"AS {column.variable:.80} names a variable that is in use. Give it a new name")
        for variable in _unaggregated_variables(column.expression) if grouped else ():
            if variable not in known:
                invalid(f"{variable:.80} is selected, but neither grouped by nor aggregated. Add it to GROUP BY")
        bound.add(column.variable)
        known.add(column.variable)


def _unaggregated_variables(expression: Expression) -> list[str]:
    found, pending = [], [expression]
    while pending:
        expression = pending.pop()
        if isinstance(expression, Call):
            pending += expression.arguments[::-1]
        elif isinstance(expression, str) and expression[0] == "?":
            found.append(expression)
    return found
