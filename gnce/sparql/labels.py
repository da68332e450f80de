"""The parts of a query as short text, for a person to read."""

import re
from collections.abc import Iterable, Mapping

from gnce.rdf.terms import RDF_TYPE, XSD
from gnce.sparql import tokens
from gnce.sparql.algebra import HIDDEN, Aggregate, Call, Column, Exists, Expression, Triple, Values
from gnce.sparql.dialects import WELL_KNOWN_PREFIXES
from gnce.sparql.syntax.cursor import Cursor
from gnce.sparql.writer import write_expression, write_path

_STRING_OR_IRI = re.compile(f"{tokens.STRING}|{tokens.IRI}")
_LOCAL_NAME = re.compile(r"(?:\w(?:[\w.-]*[\w-])?)?")


def prefixes_of(source: object, given: Mapping[str, str]) -> dict[str, str]:
    """Those that hold in a valid query: the well-known ones that it uses, the given ones, and its own."""
    words = Cursor(source).tokens if isinstance(source, str) else []
    used = {word.partition(":")[0] for word in words if ":" in word}
    declared = {
        words[place + 1][:-1]: words[place + 2][1:-1] for place, word in enumerate(words) if word.upper() == "PREFIX"
    }
    return (
        {"xsd": XSD} | {name: iri for name, iri in WELL_KNOWN_PREFIXES.items() if name in used} | {**given, **declared}
    )


def shortened(text: str, prefix_of: Mapping[str, str]) -> str:
    """With prefixed names for the IRIs, but not within strings. `prefix_of` is by namespace.

    >>> shortened('?s <urn:a#p> "<urn:a#p>"', {"urn:a#": "a"})
    '?s a:p "<urn:a#p>"'
    """

    def shorten(match: re.Match[str]) -> str:
        token = match[0]
        cut = max(map(token.rfind, "/#:")) + 1
        namespace, local = token[1:cut], token[cut:-1]
        is_named = token[0] == "<" and namespace in prefix_of and _LOCAL_NAME.fullmatch(local)
        return f"{prefix_of[namespace]}:{local}" if is_named else token

    return _STRING_OR_IRI.sub(shorten, text)


def triple_label(triple: Triple) -> str:
    predicate = "a" if triple.predicate == RDF_TYPE else write_path(triple.predicate)
    return f"{_atom_label(triple.subject)} {predicate} {_atom_label(triple.object)}"


def _atom_label(atom: str) -> str:
    if atom[0] == "?":
        return atom[1:] if atom.startswith(HIDDEN) else atom
    return write_expression(atom)


def expression_label(expression: Expression) -> str:
    return write_expression(_without_groups(expression))


def _without_groups(expression: Expression) -> Expression:
    """The group of an EXISTS is shown as an operator of its own."""
    match expression:
        case Exists():
            return "NOT EXISTS {...}" if expression.is_negated else "EXISTS {...}"
        case Call():
            return Call(expression.name, tuple(map(_without_groups, expression.arguments)))
        case Aggregate(name, argument, is_distinct, separator) if argument is not None:
            return Aggregate(name, _without_groups(argument), is_distinct, separator)
    return expression


def columns_label(columns: Iterable[Column] | None) -> str:
    return "*" if columns is None else " ".join(map(_column_label, columns))


def _column_label(column: Column) -> str:
    text = expression_label(column.expression)
    return text if column.variable in (None, column.expression) else f"({text} AS {column.variable})"


def values_label(values: Values) -> str:
    return " ".join([*values.variables, f"({len(values.rows):,} {'row' if len(values.rows) == 1 else 'rows'})"])
