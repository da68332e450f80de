"""Measure the default widths of whole queries' intervals. Do so again whenever the sampling of whole queries changes.

python -m benchmarks.whole_widths DRAWS WORKDIR...
"""

import sys
from collections.abc import Iterator

import numpy as np

from gnce.bgp.probe.effort import Budget
from gnce.config.settings import ProbeSettings
from gnce.estimator.whole_network import WHOLE_KINDS, WholeQueryModel, whole_kind
from gnce.execute.counting import count_rows
from gnce.execute.graph import Graph
from gnce.execute.samples import Sample
from gnce.execute.sampling import sample_rows
from gnce.logical_plan.lowering import lower
from gnce.storage.workdir import Workdir
from gnce.workload.whole.drawing import draw_whole_query
from gnce.workload.whole.survey import Survey

_SEED = 1 << 31  # Past the seeds that a pipeline may have.
_WORK_LIMIT = 120_000_000


def unsettled_samples(graph: Graph, draws: int) -> Iterator[tuple[Sample, float]]:
    survey = Survey(graph)
    for query, _, counts_rows in filter(None, (draw_whole_query(survey, _SEED, number) for number in range(draws))):
        sample = sample_rows(graph, lower(query, counts_rows), Budget(ProbeSettings().budget))
        if not sample.is_exact and (count := count_rows(graph, lower(query, counts_rows), _WORK_LIMIT)) is not None:
            yield sample, float(count)


def main(draws: str, *workdirs: str) -> None:
    graphs = [Graph.open(Workdir.open(workdir).index()) for workdir in workdirs]
    samples, counts = zip(*(pair for graph in graphs for pair in unsettled_samples(graph, int(draws))), strict=True)
    model = WholeQueryModel()
    _, lows, highs = np.array([model.predict(sample) for sample in samples]).T
    is_covered, kinds = (lows <= counts) & (counts <= highs), np.array([whole_kind(sample) for sample in samples])
    print("kind, queries, measured width, counts that the default width holds")
    for kind, width in enumerate(model.calibrated(samples, counts).widths):
        print(f"{WHOLE_KINDS[kind]:<10}{np.sum(kinds == kind):6}{width:7.2f}{is_covered[kinds == kind].sum():6}")


if __name__ == "__main__":
    main(*sys.argv[1:])
