"""Reading a command's queries, and printing their answers: as JSON, as a line each, or as the tree of `gnce explain`.

In a batch, a query's error is printed in its place, and the other queries are still answered.
"""

import json
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gnce.cli.flags import QueryFlags
from gnce.errors import GnceError, QueryError
from gnce.evaluation.metrics import rounded
from gnce.numeric import CEILING
from gnce.rdf.files import read_text
from gnce.storage.locations import Location
from gnce.workload.files import Record, read_records, single_source

logger = logging.getLogger(__name__)

Answer = dict[str, Any]
"""What --json prints for one query."""
_FILE_NAME = re.compile(r"[^{}\s./]*[./][^{}\s]*")  # So that a missing file is not reported as a syntax error.
_SAID_BY_DETAILS = ("BGP", "PATH")


def read_queries(query: Location | None, flags: QueryFlags) -> list[Record]:
    """Return the queries of --queries, or the one in the argument, which is SPARQL text or the name of a file."""
    if flags.workload is not None:
        if query is not None:
            raise GnceError("Both QUERY and --queries were given. Give only one of them.")
        return read_records(flags.workload)
    if query is None:
        raise GnceError("A query is needed. Give QUERY, or --queries FILE.")
    given = os.fspath(query)
    is_file = os.path.exists(given) or _FILE_NAME.fullmatch(given)  # noqa: PTH110 (a Path raises on a long query)
    if not is_file and re.search("[\udc80-\udcff]", given):  # How Python passes on bytes that do not decode.
        raise QueryError(f"The query {given[:80]!r} has bytes that are not UTF-8. Set the terminal to UTF-8.")
    return [Record(1, single_source(read_text(given)) if is_file else given)]


def print_lines(answers: Iterable[Answer | QueryError], describe: Callable[[Answer], str], flags: QueryFlags) -> None:
    """Print answers that take one line each. `describe` gives the line where --json is not set."""
    failed = total = 0
    for answer in answers:
        total += 1
        if isinstance(answer, QueryError):
            if not flags.is_batch:
                raise answer
            print(_describe_error(answer, flags))
            failed += 1
        elif flags.as_json:
            print(json.dumps(answer))
        else:
            note = f"  (leaves out {', '.join(answer['left_out'])})" if answer["left_out"] else ""
            print(describe(answer) + note)
    _warn_of_failures(failed, total)


def print_blocks(
    records: list[Record], answer: Callable[[Any], Answer], describe: Callable[[Answer], str], flags: QueryFlags
) -> None:
    """Answer each record, and print answers that take several lines. In a batch, each has its line's number."""
    failed = 0
    for record in records:
        try:
            answered = answer(record.source)
            block = json.dumps(answered) if flags.as_json else describe(answered)
        except QueryError as error:
            if not flags.is_batch:
                raise
            block = _describe_error(error, flags)
            failed += 1
        print(f"# {record.line}\n{block}\n" if flags.is_batch and not flags.as_json else block)
    _warn_of_failures(failed, len(records))


def _describe_error(error: QueryError, flags: QueryFlags) -> str:
    return json.dumps({"error": str(error)}) if flags.as_json else f"error: {error}"


def _warn_of_failures(failed: int, total: int) -> None:
    if failed:
        logger.warning("%d of %d queries could not be answered", failed, total)


def describe_count(value: float | None) -> str:
    """Return a count or an estimate, rounded for a table. An exact count may be an integer too large for a float."""
    return rounded(None if value is None or value > CEILING else value)


def _describe_bounds(estimate: Answer) -> str:
    return f"at least {rounded(estimate['lower_bound'])} and at most {rounded(estimate['upper_bound'])}"


def describe_estimate(estimate: Answer) -> str:
    """Return an estimate as one line, with its interval and its bounds."""
    value, low, high = (rounded(estimate[key]) for key in ("value", "low", "high"))
    notes = ["exact"] if estimate["exact"] else [f"90% within {low} to {high}", _describe_bounds(estimate)]
    if estimate["unknown_terms"]:
        notes.append(f"not in the graph: {' '.join(estimate['unknown_terms'])}")
    return f"{value}  ({'; '.join(notes)})"


def describe_explanation(explanation: Answer) -> str:
    """Return a table with the query's tree, the figures at each operator, and notes below it."""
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
    if "skipped" not in tree and not tree["exact"]:
        notes.append(f"The query's count is {_describe_bounds(tree)}.")
    if unknown := sorted({term for node in nodes for term in node.get("unknown_terms", ())}):
        notes.append(f"Not in the graph: {' '.join(unknown)}")
    if tree["left_out"]:
        notes.append(f"Left out of these figures: {', '.join(tree['left_out'])}")
    return "\n".join([*lines, "", *notes] if notes else lines)


def _draw(node: Answer, first: str, rest: str) -> Iterator[tuple[Answer | None, str]]:
    """Yield each line of a subtree, with the node that starts on that line, if any.

    `first` holds the branches to the left of the node's first line, and `rest` those to the left of its other lines.
    """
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
    """Return a line's estimate, interval and count. A skipped node shows the mark of its footnote instead."""
    if node is None:
        return ["", "", ""]
    count = describe_count(node["count"]) if "count" in node else ""
    if "skipped" in node:
        return [marks[node["skipped"]], "", count]
    interval = "exact" if node["exact"] else f"{rounded(node['low'])} to {rounded(node['high'])}"
    return [rounded(node["value"]), interval, count]
