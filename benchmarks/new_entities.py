"""Whole queries in an open world. In each drawn query, one entity poses as new under a name that the graph lacks.

python -m benchmarks.new_entities DRAWS WORKDIR...
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import gnce
from benchmarks.common import print_table
from gnce.evaluation.metrics import figure, q_errors
from gnce.execute.counting import count_rows
from gnce.execute.graph import Graph
from gnce.logical_plan.lowering import lower
from gnce.logical_plan.terms import sought_terms
from gnce.sparql.scopes import substituted
from gnce.sparql.writer import write_query
from gnce.storage.workdir import Workdir
from gnce.workload.whole.drawing import draw_whole_query
from gnce.workload.whole.survey import Survey

_SEED = 1 << 31  # Past the seeds that a pipeline may have.
_WORK_LIMIT = 120_000_000


def posing_queries(graph: Graph, draws: int) -> Iterator[tuple[str, bool, int]]:
    """Each with whether its rows are asked for, and the count that it has under the entity's own name."""
    survey = Survey(graph)
    for query, _, rows in filter(None, (draw_whole_query(survey, _SEED, number) for number in range(draws))):
        plan = lower(query, rows)
        places = sought_terms(plan.root).items()
        entities = [term for term, at in places if term[0] == "<" and at and at[1] in at[0][::2]]
        if entities and (count := count_rows(graph, plan, _WORK_LIMIT)):
            yield (
                write_query(replace(query, select=substituted(query.select, {entities[0]: "<urn:new>"}.get))),
                rows,
                count,
            )


def measure(workdir: str, draws: int) -> list[str]:
    estimator, posing = gnce.load(workdir), list(posing_queries(Graph.open(Workdir.open(workdir).index()), draws))
    answers = [estimator.estimate(text, rows=rows, open_world=True) for text, rows, _ in posing]
    values, lows, highs = np.array([(answer.value, answer.low, answer.high) for answer in answers]).T
    counts = np.array([count for *_, count in posing], float)
    error, span = np.exp(np.log(q_errors(values, counts)).mean()), np.median(highs / np.maximum(lows, 1))
    covered = np.mean((lows <= counts) & (counts <= highs))
    return [estimator.preset, f"{len(posing):,}", figure(error), f"{covered:.1%}", figure(span)]


def main(draws: str, *workdirs: str) -> None:
    header = ["preset", "queries", "geometric mean q-error", "in the interval", "median high / low"]
    print_table(header, (measure(workdir, int(draws)) for workdir in workdirs))


if __name__ == "__main__":
    main(*sys.argv[1:])
