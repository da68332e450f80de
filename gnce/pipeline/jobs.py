"""Jobs whose tasks pass each other blocks of columns, so that Spark shuffles a few large records and no single rows.

A job has sources, which are functions with no argument, and then steps. Each step is one task a part, which gets the
part's number and the blocks that were sent to it. A task yields (part, block) to send a block on to the next step,
and (DRIVER, report) for what the job returns. Only names and counts are reported.
"""

import heapq
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from pyspark import SparkContext

from gnce.errors import GnceError
from gnce.storage.parquet import RowGroup
from gnce.storage.remote import adopt_credentials, own_credentials

DRIVER = -1
ROWS_A_PART = 1 << 21
"""About how many triples one task holds."""

Sent = tuple[int, Any]
SourceTask = Callable[[], Iterable[Sent]]
Step = Callable[[int, list[Any]], Iterable[Sent]]


class _Message(NamedTuple):
    """What a task has logged, for the driver to show."""

    logger: str
    level: int
    text: str


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[_Message] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(_Message(record.name, record.levelno, record.getMessage()))


def _on_executor(credentials: dict[str, str], task: SourceTask) -> Iterator[Sent]:
    """Bad input is reported, since Spark would try a failed task again, and then wrap its error."""
    adopt_credentials(credentials)
    logger, collector = logging.getLogger("gnce"), _Collector()
    logger.setLevel(logging.INFO)
    logger.addHandler(collector)
    try:
        yield from task()
    except GnceError as error:
        yield DRIVER, error
    finally:
        logger.removeHandler(collector)
    yield from ((DRIVER, message) for message in collector.messages)


def _run_step(step: Step, part: int, received: Iterable[Sent]) -> Iterator[Sent]:
    blocks = []
    for target, block in received:
        if target == DRIVER:
            yield target, block
        else:
            blocks.append(block)
    yield from step(part, blocks)


def _step_on_executor(credentials: dict[str, str], step: Step, part: int, received: Iterable[Sent]) -> Iterator[Sent]:
    return _on_executor(credentials, partial(_run_step, step, part, received))


def _reports(sent: Iterable[Sent]) -> list[Any]:
    reports = []
    for _, report in sent:
        if isinstance(report, GnceError):
            raise report
        if isinstance(report, _Message):
            logging.getLogger(report.logger).log(report.level, report.text)
        else:
            reports.append(report)
    return reports


class Job(NamedTuple):
    """With no context, the driver is the one executor."""

    context: SparkContext | None
    parts: int
    uses_s3: bool = False

    def run(self, sources: Sequence[SourceTask], *steps: Step) -> list[Any]:
        """The reports, in no order. Blocks arrive in no order either, and a task may run twice."""
        if self.context is None:
            return _reports(self._run_here(sources, steps))
        credentials, tasks = own_credentials() if self.uses_s3 else {}, max(min(len(sources), self.parts), 1)
        in_turn = self.context.parallelize([sources[task::tasks] for task in range(tasks)], tasks).flatMap(iter)
        sent = in_turn.flatMap(partial(_on_executor, credentials))
        for step in steps:
            shuffled = sent.partitionBy(self.parts, partial(max, 0))
            sent = shuffled.mapPartitionsWithIndex(partial(_step_on_executor, credentials, step))
        return _reports(sent.collect())

    def _run_here(self, sources: Sequence[SourceTask], steps: Sequence[Step]) -> list[Sent]:
        sent = [item for source in sources for item in source()]
        for step in steps:
            received: dict[int, list[Sent]] = defaultdict(list)
            for item in sent:
                received[max(item[0], 0)].append(item)
            sent = [item for part in range(self.parts) for item in _run_step(step, part, received.pop(part, []))]
        return sent


def of_kind(blocks: Iterable[Any], kind: type) -> list[Any]:
    return [block for block in blocks if isinstance(block, kind)]


def largest(groups: Sequence[RowGroup]) -> RowGroup:
    return max(groups, key=lambda group: group.rows)


def bundled(groups: Sequence[RowGroup], parts: int) -> list[list[RowGroup]]:
    """In at most so many bundles, of about equal rows."""
    bundles: list[tuple[int, int, list[RowGroup]]] = [(0, number, []) for number in range(min(parts, len(groups)))]
    for group in sorted(groups, key=lambda group: -group.rows):
        rows, number, members = bundles[0]
        members.append(group)
        heapq.heapreplace(bundles, (rows + group.rows, number, members))
    return [members for *_, members in bundles]
