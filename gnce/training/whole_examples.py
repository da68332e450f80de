"""Whole queries with their samples and counts, as the table `whole_examples` holds them."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from gnce.bgp.probe.effort import ADAPTIVE, Budget
from gnce.estimator.whole_answers import sample_whole
from gnce.execute.graph import Graph
from gnce.execute.samples import Sample, Step
from gnce.logical_plan.nodes import Plan
from gnce.storage.parquet import read_batches

WHOLE_EXAMPLES = (
    "id long, shape string, split string, text string, counts_rows boolean, count double, "
    "is_exact boolean, estimate double, standard_error double, hits long, rounds long, is_cut_short boolean, "
    "lower_bound double, upper_bound double, offset double, limit double, "
    "steps array<struct<operator: string, rows_in: long, rows_out: long, thinning: double>>, needle long, work long"
)
_MAX_EXAMPLES = 100_000
"""More examples give a better network and more precise widths. One process holds them all, as Python objects."""


class WholeExample(NamedTuple):
    """A whole query, with its true number of `solutions` and what the sampler found."""

    shape: str
    split: str
    text: str
    counts_rows: bool
    solutions: float
    sample: Sample
    work: int = ADAPTIVE
    """The budget under which it was sampled."""


def samples_by_work(graph: Graph, plan: Plan, rows: int, works: Iterable[int]) -> Iterator[tuple[int, Sample]]:
    """Yield a query's sample at the default effort, and then under each of the rising budgets until one is exact."""
    yield ADAPTIVE, sample_whole(graph, plan, Budget(rows))
    for work in works:
        if (sample := sample_whole(graph, plan, Budget(rows, work))).is_exact:
            return
        yield work, sample


def sample_columns(sample: Sample) -> dict[str, Any]:
    """Return a sample as the columns of WHOLE_EXAMPLES that hold it."""
    return sample._asdict() | {"steps": [step._asdict() for step in sample.steps]}


def read_whole_examples(files: Sequence[str], splits: Collection[str]) -> list[WholeExample]:
    """Return the first examples of the given splits, in the order of their ids.

    A table with no column `work` holds samples of an earlier format, and gives none.
    """
    current = (batch for batch in read_batches(files) if "work" in batch.schema.names)
    if not (batches := [batch.filter(pc.is_in(batch["split"], pa.array(list(splits)))) for batch in current]):
        return []
    table = pa.Table.from_batches(batches).sort_by([("id", "ascending"), ("work", "ascending")])
    return [_example(row) for row in table.slice(0, _MAX_EXAMPLES).to_pylist()]


def _example(row: dict[str, Any]) -> WholeExample:
    row["steps"] = tuple(Step(**step) for step in row["steps"])
    sample = Sample(**{name: row[name] for name in Sample._fields})
    return WholeExample(row["shape"], row["split"], row["text"], row["counts_rows"], row["count"], sample, row["work"])


def unsettled(examples: Sequence[WholeExample], split: str) -> list[WholeExample]:
    """Return the examples of a split whose samples are not exact."""
    return [example for example in examples if example.split == split and not example.sample.is_exact]
