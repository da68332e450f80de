"""Map-reduce jobs whose tasks exchange blocks of columns, so that Spark shuffles a few large records and not rows.

A job has source tasks, which are functions with no argument, and then steps. A step runs one task for each partition
(`part`), which gets the partition's number and the blocks that were sent to it. A task yields (part, block) to send a
block to the next step, and (DRIVER, report) to add to what the job returns. Reports hold only names and counts.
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
"""About how many triples one task holds. More make fewer tasks and files, and need more memory in each."""

Sent = tuple[int, Any]
SourceTask = Callable[[], Iterable[Sent]]
Step = Callable[[int, list[Any]], Iterable[Sent]]


class _Message(NamedTuple):
    """A line that a task has logged, for the driver to show."""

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
    """Run a task, and report its log and any GnceError. If it raised one, Spark would retry it and wrap the error."""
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
    """Run one task of a step, and pass on the reports of earlier steps, which travel with partition 0."""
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
    """Return the tasks' reports, after logging their messages and raising their errors on the driver."""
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
    """Where a job runs, and with how many partitions. With no context, it runs on the driver."""

    context: SparkContext | None
    parts: int
    uses_s3: bool = False

    def run(self, sources: Sequence[SourceTask], *steps: Step) -> list[Any]:
        """Run the job, and return its reports. Reports and blocks arrive in any order, and a task may run twice."""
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
    """Distribute row groups over at most `parts` lists, so that each has about as many rows."""
    bundles: list[tuple[int, int, list[RowGroup]]] = [(0, number, []) for number in range(min(parts, len(groups)))]
    for group in sorted(groups, key=lambda group: -group.rows):
        rows, number, members = bundles[0]
        members.append(group)
        heapq.heapreplace(bundles, (rows + group.rows, number, members))
    return [members for *_, members in bundles]
