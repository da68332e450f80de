"""Measure the default widths of whole queries' intervals. Do so again whenever the sampling of whole queries changes.

python -m benchmarks.whole_widths DRAWS WORKDIR...
"""

import sys
from collections.abc import Iterator

import numpy as np

from gnce.config.settings import ProbeSettings
from gnce.estimator.whole_features import WHOLE_KINDS, whole_kind
from gnce.estimator.whole_queries import WholeQueryModel
from gnce.matching.graph import Graph
from gnce.matching.operators.counting import count_rows
from gnce.matching.operators.findings import Sample
from gnce.matching.operators.sampling import sample_rows
from gnce.matching.probe.effort import Budget
from gnce.matching.sampling.whole.queries import draw_whole_query
from gnce.matching.sampling.whole.survey import Survey
from gnce.storage.workdir import Workdir

_SEED = 1 << 31  # Past the seeds that a pipeline may have.
_WORK_LIMIT = 5_000_000


def unsettled_samples(graph: Graph, draws: int) -> Iterator[tuple[Sample, float]]:
    survey = Survey(graph)
    for query, _, counts_rows in filter(None, (draw_whole_query(survey, _SEED, number) for number in range(draws))):
        sample = sample_rows(graph, query, counts_rows, Budget(ProbeSettings().budget))
        if not sample.is_exact and (count := count_rows(graph, query, counts_rows, _WORK_LIMIT)) is not None:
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
