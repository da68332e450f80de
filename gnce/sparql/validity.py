"""The rules of SPARQL 1.1 that its grammar does not hold."""

from collections.abc import Iterator
from typing import Any, NoReturn

from rdflib import BNode, Variable

from gnce.errors import QueryError
from gnce.sparql.grammar import descendants, kind_of

GROUPS = ("GroupGraphPatternSub", "SubSelect")
_OUT_OF_SCOPE = ("Filter", "MinusGraphPattern", "Bind", "SubSelect")
_AGGREGATES = tuple(f"Aggregate_{name}" for name in ("Count", "Sum", "Min", "Max", "Avg", "Sample", "GroupConcat"))


def _invalid(rule: str) -> NoReturn:
    raise QueryError(f"The query is not valid SPARQL: {rule}.")


def has_aggregate(node: Any) -> bool:
    return any(kind_of(inner) in _AGGREGATES for inner in descendants(node, GROUPS))


def _in_scope(node: Any) -> Iterator[Variable]:
    for inner in descendants(node, _OUT_OF_SCOPE):
        if isinstance(inner, Variable):
            yield inner
        elif kind_of(inner) == "Bind":
            yield inner.var
        elif kind_of(inner) == "SubSelect":
            yield from (
                (item.var or item.evar for item in inner.projection) if inner.projection else _in_scope(inner.where)
            )


def _check_select(select: Any) -> None:
    bound = set(_in_scope(select.where))
    is_grouped = select.groupby or has_aggregate([select.projection, select.having, select.orderby])
    conditions = select.groupby.condition if select.groupby else []
    known = {key.var if kind_of(key) == "GroupAs" and key.var else _lone_variable(key) for key in conditions}
    if is_grouped and not select.projection:
        _invalid("SELECT * cannot stand with grouping. Name the variables")
    for item in select.projection or []:
        if item.evar in bound:
            _invalid(f"AS ?{item.evar} names a variable that is in use. Give it a new name")
        used = [item.var] if item.var else descendants(item.expr, (*_AGGREGATES, *GROUPS))
        for variable in used if is_grouped else []:
            if isinstance(variable, Variable) and variable not in known:
                _invalid(f"?{variable} is selected, but neither grouped by nor aggregated. Add it to GROUP BY")
        bound.add(item.var or item.evar)
        known.add(item.var or item.evar)


def _lone_variable(expression: Any) -> Variable | None:
    leaves = [node for node in descendants(expression) if isinstance(node, str)]
    is_call = any(kind_of(node).startswith(("Builtin", "Unary")) for node in descendants(expression))
    return leaves[0] if len(leaves) == 1 and isinstance(leaves[0], Variable) and not is_call else None


def _check_group(group: Any, owners: dict[BNode, object]) -> None:
    owner, parts = object(), group.part or []
    bound: set[Variable] = set()
    last_bind = max((place for place, part in enumerate(parts) if part.name == "Bind"), default=-1)
    for place, part in enumerate(parts):
        if part.name == "Bind" and part.var in bound:
            _invalid(f"BIND gives a value to ?{part.var}, which is in use. Give it a new name")
        if place < last_bind:
            bound.update(_in_scope(part))
        if part.name == "TriplesBlock":
            for node in descendants(part):
                if isinstance(node, BNode) and owners.setdefault(node, owner) is not owner:
                    _invalid(f"the blank node _:{node} stands in two basic graph patterns. Make it a variable")
        elif part.name != "Filter":
            owner = object()


def check_validity(query: Any) -> None:
    owners: dict[BNode, object] = {}
    for node in descendants(query):
        kind = kind_of(node)
        if kind in ("SelectQuery", "SubSelect"):
            _check_select(node)
        elif kind == "GroupGraphPatternSub":
            _check_group(node, owners)
        elif kind in ("InlineData", "ValuesClause"):
            rows = [row for row in node.value or [] if not isinstance(row, str | dict)]
            if any(len(row) != len(node.var or []) for row in rows):
                _invalid("a row of VALUES has more or fewer values than there are variables. Fill it with UNDEF")
