"""Only gnce/index knows the layout of its arrays. Other packages use the accessors, so that it can change."""

import ast
from pathlib import Path

import pytest

from gnce.index.dictionary import Dictionary
from gnce.index.orders import Index
from gnce.index.statistics import Degrees, Statistics

SOURCE = Path(__file__).parents[2] / "gnce"
KINDS = {kind.__name__.lower(): kind for kind in (Dictionary, Index, Statistics, Degrees)}
CONSTANTS = {
    "gnce.index.orders": "LOW_BITS",
    "gnce.index.statistics": "OCCURRENCES OUT_DEGREE IN_DEGREE PREDICATE_ROW TRIPLES SUBJECTS OBJECTS MAX_OUT MAX_IN "
    "OUT_SQUARES IN_SQUARES HUB_TERM HUB_DEGREE",
}


def _kind_of(node):
    """The class that an expression's name suggests, as `graph.index` and `self._dictionary` do."""
    name = node.id if isinstance(node, ast.Name) else node.attr if isinstance(node, ast.Attribute) else ""
    return KINDS.get(name.lstrip("_"))


def _breaches(tree):
    for node in ast.walk(tree):
        match node:
            case ast.ImportFrom(module=module, names=names) if module in CONSTANTS:
                yield from ((node, alias.name) for alias in names if alias.name in CONSTANTS[module].split())
            case ast.Attribute(value=value, attr=field) if kind := _kind_of(value):
                if field in (*kind._fields, "_replace", "_asdict"):
                    yield node, ast.unparse(node)
            case ast.Starred(value=value) | ast.Assign(targets=[ast.Tuple()], value=value):
                # `degrees` is also a common name for a plain array.
                if _kind_of(value) and ast.unparse(value) != "degrees":
                    yield node, ast.unparse(node)
            case ast.Call(func=ast.Name(id=name)) if name in {kind.__name__ for kind in KINDS.values()}:
                yield node, f"{name}(...)"


def test_no_other_package_reads_the_arrays_of_the_index():
    found = [
        f"{path.relative_to(SOURCE)}:{node.lineno}: {text}"
        for path in sorted(SOURCE.rglob("*.py"))
        if path.parent != SOURCE / "index"
        for node, text in _breaches(ast.parse(path.read_text()))
    ]
    assert not found, "Use or add an accessor in gnce/index for:\n" + "\n".join(found)


@pytest.mark.parametrize(
    "code",
    [
        "index.rows[row]",
        "self._graph.statistics.terms",
        "kernel(*graph.index)",
        "text, offsets, _ = self._dictionary",
        "Index(offsets, rows)",
        "from gnce.index.statistics import TRIPLES",
    ],
)
def test_each_way_around_the_accessors_is_seen(code):
    assert list(_breaches(ast.parse(code)))
