"""A plan as short text, in which a variable that is not the first of its name has a prime."""

from gnce.logical_plan import nodes
from gnce.logical_plan.lowering import lower
from gnce.sparql.parsing import parse_whole
from gnce.sparql.writer import write_expression


def plan_of(text, rows=True):
    """The text may be a query, or what stands between a WHERE clause's braces."""
    is_query = text.startswith(("SELECT", "ASK"))
    return lower(parse_whole(text if is_query else f"SELECT * {{ {text} }}", {"": "urn:"}), rows)


def names_of(plan, variables):
    return " ".join(_atom(plan, number) for number in nodes.members(variables))


def _atom(plan, atom):
    if isinstance(atom, str):
        return atom.replace("<urn:", ":").removesuffix(">")
    name = plan.names[atom]
    return "?_" if " " in name else name + "'" * plan.names[:atom].count(name)


def shape_of(plan, node=None):
    node = node or plan.root
    inner = "; ".join(shape_of(plan, child) for child in node.children)
    match node:
        case nodes.Bgp():
            return " . ".join(" ".join(_atom(plan, atom) for atom in pattern) for pattern in node.patterns)
        case nodes.Group():
            return f"{{{inner}}}"
        case nodes.Filter():
            return f"filter {write_expression(node.written or node.scalar.expression)}"
        case nodes.Exists() if node.variable is None:
            return f"{'anti' if node.is_negated else 'semi'}-join {inner}"
        case nodes.Values() | nodes.Extend() | nodes.Hint() | nodes.Closure():
            return f"{type(node).__name__.lower()} {names_of(plan, node.binds)}"
    return f"{node.method}({inner})"
