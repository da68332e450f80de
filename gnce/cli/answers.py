"""Reading a command's queries, and printing their answers. In a batch, a failure is printed and the rest go on."""

import json
import logging
import os
import re
from collections.abc import Callable, Iterable
from typing import Any

from gnce.cli.flags import QueryFlags
from gnce.errors import GnceError, QueryError
from gnce.evaluation.metrics import rounded
from gnce.rdf.files import read_text
from gnce.storage.locations import Location
from gnce.workload.files import Record, read_records, single_source

logger = logging.getLogger(__name__)

Answer = dict[str, Any]
"""What --json prints for one query."""
_FILE_NAME = re.compile(r"[^{}\s./]*[./][^{}\s]*")  # So that a missing file is not reported as a syntax error.


def read_queries(query: Location | None, flags: QueryFlags) -> list[Record]:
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
    """For answers that take several lines. In a batch, each is headed by its line in the workload."""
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


def describe_estimate(estimate: Answer) -> str:
    value, low, high, bound = (rounded(estimate[key]) for key in ("value", "low", "high", "upper_bound"))
    notes = ["exact"] if estimate["exact"] else [f"90% within {low} to {high}", f"at most {bound}"]
    if estimate["unknown_terms"]:
        notes.append(f"not in the graph: {' '.join(estimate['unknown_terms'])}")
    return f"{value}  ({'; '.join(notes)})"
