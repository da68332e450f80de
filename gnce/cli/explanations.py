"""How `gnce explain` draws a query's tree."""

from collections.abc import Iterator

from gnce.cli.answers import Answer
from gnce.evaluation.metrics import rounded

_SAID_BY_DETAILS = ("BGP", "PATH")


def describe_explanation(explanation: Answer) -> str:
    tree = explanation["tree"]
    drawn = list(_draw(tree, "", ""))
    nodes = [node for node, _ in drawn if node]
    reasons = dict.fromkeys(node["skipped"] for node in nodes if "skipped" in node)
    marks = {reason: f"[{number}]" for number, reason in enumerate(reasons, 1)}
    header = (
        ["estimate", "90% within", "count"] if any("count" in node for node in nodes) else ["estimate", "90% within"]
    )
    cells = [header, *(_cells(node, marks)[: len(header)] for node, _ in drawn)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([*map(str.rjust, row, widths), text]).rstrip()
        for row, text in zip(cells, ["operator", *(text for _, text in drawn)], strict=True)
    ]
    notes = [f"{mark} {reason}" for reason, mark in marks.items()]
    if any(node["operator"] in ("WHERE", "GROUP") and len(node["children"]) > 1 for node in nodes):
        notes.insert(0, "Down a group, each figure is the rows so far. What is nested in a step is taken by itself.")
    if unknown := sorted({term for node in nodes for term in node.get("unknown_terms", ())}):
        notes.append(f"Not in the graph: {' '.join(unknown)}")
    if tree["left_out"]:
        notes.append(f"Left out of these figures: {', '.join(tree['left_out'])}")
    return "\n".join([*lines, "", *notes] if notes else lines)


def _draw(node: Answer, first: str, rest: str) -> Iterator[tuple[Answer | None, str]]:
    """Each line, with the node that starts on it. `first` and `rest` are the branches left of the node's lines."""
    name, children = node["operator"], node["children"]
    head = "" if name in _SAID_BY_DETAILS else "{ }" if name == "GROUP" else f"{name} "
    details = node["details"] or [""]
    yield node, first + head + details[0]
    for detail in details[1:]:
        yield None, rest + ("│" if children else "").ljust(len(head)) + detail
    for place, child in enumerate(children, 1):
        branch, below = ("└─ ", "   ") if place == len(children) else ("├─ ", "│  ")
        yield from _draw(child, rest + branch, rest + below)


def _cells(node: Answer | None, marks: dict[str, str]) -> list[str]:
    if node is None:
        return ["", "", ""]
    count = rounded(node["count"] if node["count"] <= 1e300 else None) if "count" in node else ""
    if "skipped" in node:
        return [marks[node["skipped"]], "", count]
    interval = "exact" if node["exact"] else f"{rounded(node['low'])} to {rounded(node['high'])}"
    return [rounded(node["value"]), interval, count]
