"""Writing a query's tree as SPARQL text, on one line."""

import itertools
import re
from collections.abc import Iterable, Iterator

from gnce.rdf import terms
from gnce.sparql import tokens
from gnce.sparql.algebra import (
    HIDDEN,
    Aggregate,
    Alternatives,
    Bind,
    Call,
    Chain,
    Column,
    Exists,
    Expression,
    Group,
    Inverse,
    Lateral,
    Minus,
    NamedGraph,
    NegatedSet,
    Optional,
    Part,
    PropertyPath,
    Repetition,
    Select,
    Service,
    Triple,
    Union,
    Values,
    WholeQuery,
)
from gnce.sparql.scopes import in_scope

_VARIABLE = re.compile(tokens.VARIABLE)
_NUMBER = re.compile(rf'"({tokens.NUMBER})"\^\^')
_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _UNARY, _PRIMARY = range(7)
_PRECEDENCE = {"||": _OR, "&&": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT} | dict.fromkeys(
    ("=", "!=", "<", ">", "<=", ">=", "IN", "NOT IN"), _COMPARISON
)
# The grammar allows !(a)*, but Blazegraph takes only (!(a))*.
_PATH_PRECEDENCE = {Alternatives: 0, Chain: 1, Inverse: 2, Repetition: 3, NegatedSet: 3, str: 4}


def write_query(query: WholeQuery) -> str:
    """Return valid SPARQL that has the same results as the tree. Hidden variables become blank nodes.

    >>> write_query(WholeQuery(Select(Group((Triple("?s", Repetition("<urn:p>", "+"), "?_:0"),)), limit=1)))
    'SELECT * WHERE { ?s <urn:p>+ _:b0 . } LIMIT 1'
    """
    writer = _Writer()
    text = writer.query(query)
    return writer.with_names().query(query) if writer.unwritable else text


def write_tersely(group: Group) -> str:
    """Return a group's text, with a dot only between two triple patterns. Its variables' names must be valid.

    >>> write_tersely(Group((Triple("?s", "?p", "?o"), Optional(Group((Triple("?o", "?q", "?s"),))))))
    '{ ?s ?p ?o OPTIONAL { ?o ?q ?s } }'
    """
    return _Writer(is_terse=True).part(group)


def write_expression(expression: Expression) -> str:
    """Return an expression's text, with only the brackets that it needs.

    >>> write_expression(Call("*", (Call("+", ("?a", "?b")), "?c")))
    '(?a + ?b) * ?c'
    """
    writer = _Writer()
    text = writer.expression(expression)
    return writer.with_names().expression(expression) if writer.unwritable else text


def write_path(path: PropertyPath) -> str:
    """Return a property path's text, with only the brackets that it needs.

    >>> write_path(Repetition(Chain(("<urn:p>", Inverse("<urn:q>"))), "*"))
    '(<urn:p>/^<urn:q>)*'
    """
    return _path(path, 0)


def _path(path: PropertyPath, least_precedence: int) -> str:
    match path:
        case Alternatives():
            text = "|".join([_path(inner, 1) for inner in path.paths])
        case Chain():
            text = "/".join([_path(step, 2) for step in path.steps])
        case Inverse():
            text = "^" + _path(path.path, 3)
        case Repetition():
            text = _path(path.path, 4) + path.modifier
        case NegatedSet():
            text = "!(" + "|".join([*path.forward, *(f"^{iri}" for iri in path.backward)]) + ")"
        case _:
            text = path
    return text if _PATH_PRECEDENCE[type(path)] >= least_precedence else f"({text})"


def _spaced(*words: str) -> str:
    return " ".join(filter(None, words))


class _Writer:
    """Writes one tree, and notes in `unwritable` the variables that cannot be written as they are.

    Those have a name that SPARQL does not allow, or are hidden variables where no blank node may stand. Only if there
    are any is the tree written a second time, by the writer that `with_names` returns.
    """

    def __init__(self, names: dict[str, str] | None = None, is_terse: bool = False) -> None:
        self._is_terse = is_terse
        self.unwritable: dict[str, None] = {}
        self._names = names or {}
        self._variables: set[str] = set()
        self._blank_nodes: dict[str, tuple[str, object]] = {}  # Each one's label, and its basic graph pattern.
        self._block = object()
        self._base = ""

    def with_names(self) -> "_Writer":
        """Return a writer that gives each unwritable variable a new name, and has a spare name under the key ""."""
        return _Writer(dict(zip([*self.unwritable, ""], self._free_names(), strict=False)))

    def _free_names(self) -> Iterator[str]:
        return (name for number in itertools.count() if (name := f"?b{number}") not in self._variables)

    def _atom(self, atom: str) -> str:
        if atom[0] != "?":
            return atom
        if atom not in self._variables:
            self._variables.add(atom)
            if not _VARIABLE.fullmatch(atom):
                self.unwritable[atom] = None
        return self._names.get(atom, atom)

    def _node(self, atom: str) -> str:
        if not atom.startswith(HIDDEN) or atom in self._names:
            return self._atom(atom)
        label, block = self._blank_nodes.setdefault(atom, (f"_:b{len(self._blank_nodes)}", self._block))
        if block is not self._block:
            self.unwritable[atom] = None
        return label

    def query(self, query: WholeQuery) -> str:
        select, head = query.select, str(query.form)
        is_short = query.form == "CONSTRUCT" and select.where == Group(query.template)
        if query.form == "SELECT":
            head = self._projection(select)
        elif query.form == "DESCRIBE":
            head = _spaced(head, *(map(self._atom, query.described) if query.described else [self._star(select)]))
        elif query.form == "CONSTRUCT" and not is_short:
            head = f"{head} {self._group(Group(query.template))}"
        graphs = [
            *(f"FROM {iri}" for iri in query.default_graphs),
            *(f"FROM NAMED {iri}" for iri in query.named_graphs),
        ]
        lacks_where = query.notes and not query.notes.has_where and select.where == Group()
        where = "" if lacks_where else f"WHERE {self._group(select.where)}"
        text = _spaced(head, *graphs, where, *self._modifiers(select))
        return f"BASE {self._base} {text}" if self._base else text

    def _star(self, select: Select) -> str:
        """Return *, or else the visible variables where * would also select a hidden one that was renamed."""
        variables = in_scope(select) if self._names else []
        if not any(variable.startswith(HIDDEN) and variable in self._names for variable in variables):
            return "*"
        visible = [self._atom(variable) for variable in variables if not variable.startswith(HIDDEN)]
        return _spaced(*visible) or self._names[""]  # A spare name, since SELECT needs one.

    def _projection(self, select: Select) -> str:
        columns = [self._star(select)] if select.columns is None else map(self._column, select.columns)
        return _spaced("SELECT", select.duplicates, *columns)

    def _column(self, column: Column) -> str:
        expression = self.expression(column.expression)
        if column.variable is None:
            return f"({expression})"
        return (
            expression if column.expression == column.variable else f"({expression} AS {self._atom(column.variable)})"
        )

    def _modifiers(self, select: Select) -> list[str]:
        words = []
        if select.group_by:
            words += ["GROUP BY", *map(self._column, select.group_by)]
        if select.having:
            words += ["HAVING", *map(self._constraint, select.having)]
        if select.order_by:
            words.append("ORDER BY")
        for ordering in select.order_by:
            expression = ordering.expression
            if ordering.is_descending:
                words.append(f"DESC({self.expression(expression)})")
            else:
                is_variable = isinstance(expression, str) and expression[0] == "?"
                words.append(self.expression(expression) if is_variable else self._constraint(expression))
        if select.limit is not None:
            words.append(f"LIMIT {select.limit}")
        if select.offset is not None:
            words.append(f"OFFSET {select.offset}")
        if select.values:
            words.append(self._values(select.values))
        return words

    def _group(self, group: Group) -> str:
        if len(group.parts) == 1 and not group.filters and isinstance(group.parts[0], Select):
            return self.part(group.parts[0])
        words, self._block = ["{"], object()
        for part, following in itertools.zip_longest(group.parts, group.parts[1:]):
            words.append(self.part(part))
            if not isinstance(part, Triple):
                self._block = object()
            elif self._is_terse and not isinstance(following, Triple):
                words[-1] = words[-1].removesuffix(" .")
        for condition in group.filters:
            text = self._constraint(condition)
            words.append(f"FILTER{text}" if text[0] == "(" else f"FILTER {text}")
        return " ".join([*words, "}"])

    def part(self, part: Part) -> str:
        match part:
            case Triple():
                path = part.predicate
                predicate = self._atom(path) if isinstance(path, str) else write_path(path)
                return f"{self._node(part.subject)} {predicate} {self._node(part.object)} ."
            case Group():
                return self._group(part)
            case Optional():
                return f"OPTIONAL {self._group(part.group)}"
            case Minus():
                return f"MINUS {self._group(part.group)}"
            case Lateral():
                return f"LATERAL {self._group(part.group)}"
            case Union():
                return " UNION ".join([self._group(branch) for branch in part.branches])
            case Bind():
                return f"BIND({self.expression(part.expression)} AS {self._atom(part.variable)})"
            case Values():
                return self._values(part)
            case NamedGraph():
                return f"GRAPH {self._atom(part.name)} {self._group(part.group)}"
            case Service():
                keyword = "SERVICE SILENT" if part.is_silent else "SERVICE"
                return f"{keyword} {self._atom(part.name)} {self._group(part.group)}"
        return _spaced("{", self._projection(part), "WHERE", self._group(part.where), *self._modifiers(part), "}")

    def _values(self, values: Values) -> str:
        def row(atoms: Iterable[str | None]) -> str:
            text = " ".join([self._atom(atom) if atom else "UNDEF" for atom in atoms])
            return text if len(values.variables) == 1 else f"({text})"

        return _spaced("VALUES", row(values.variables), "{", *map(row, values.rows), "}")

    def _constraint(self, expression: Expression) -> str:
        text = self.expression(expression)
        is_operator = isinstance(expression, Call) and (expression.name in _PRECEDENCE or expression.name == "!")
        return f"({text})" if is_operator or isinstance(expression, str) else text

    def expression(self, expression: Expression, least_precedence: int = _OR) -> str:
        match expression:
            case Call():
                text, precedence = self._call(expression)
                return text if precedence >= least_precedence else f"({text})"
            case Exists():
                return ("NOT EXISTS " if expression.is_negated else "EXISTS ") + self._group(expression.group)
            case Aggregate():
                text = "*" if expression.argument is None else self.expression(expression.argument)
                if expression.separator != " ":
                    text += f"; SEPARATOR={terms.literal(expression.separator)}"
                return f"{expression.name}({'DISTINCT ' if expression.is_distinct else ''}{text})"
        number = _NUMBER.match(expression)
        if number and number[1][0] not in "+-" and terms.number(number[1]) == expression:
            return number[1]
        return self._atom(expression)

    def _call(self, call: Call) -> tuple[str, int]:
        """Return a call's text and its precedence."""
        name, arguments = call.name, call.arguments
        if name in ("!", "+", "-") and len(arguments) == 1:
            text = self.expression(arguments[0], _PRIMARY)
            return f"{name} {text}" if text[0] in ".0123456789" else name + text, _UNARY  # -1 would be one literal.
        if name in ("IN", "NOT IN"):
            return f"{self.expression(arguments[0], _SUM)} {name} ({self._list(arguments[1:])})", _COMPARISON
        if name in _PRECEDENCE:
            precedence = _PRECEDENCE[name]
            operands = [self.expression(arguments[0], _SUM if precedence == _COMPARISON else precedence)]
            for argument in arguments[1:]:
                operands.append(self.expression(argument, precedence + 1))
            return f" {name} ".join(operands), precedence
        if name == "DISTINCT":
            return f"DISTINCT {self._list(arguments)}", _PRIMARY
        if name == "IRI" and len(arguments) == 2:
            self._base, arguments = str(arguments[1]), arguments[:1]
        return f"{name}({self._list(arguments)})", _PRIMARY

    def _list(self, expressions: Iterable[Expression]) -> str:
        return ", ".join(map(self.expression, expressions))
