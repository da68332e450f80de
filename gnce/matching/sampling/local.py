"""A few queries drawn without Spark, for the demo and the benchmarks."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from gnce.config.limits import SHAPES
from gnce.graph.compiling import Array
from gnce.graph.dictionary import Dictionary
from gnce.graph.index import Index
from gnce.graph.opening import map_arrays
from gnce.graph.statistics import Statistics
from gnce.matching.counting.scratch import new_scratch
from gnce.matching.sampling.queries import draw_queries, new_recipe

_SEED = 1 << 31  # Past the seeds that a pipeline may have.


def draw_locally(
    folder: Path, shapes: Collection[str], fewest: int, most: int, draws: int, hard_share: float = 0.0
) -> list[Array]:
    """The distinct queries among so many draws."""
    index, statistics = map_arrays(Index, folder), map_arrays(Statistics, folder)
    recipe = new_recipe(statistics, [shape in shapes for shape in SHAPES], fewest, most, _SEED, hard_share)
    graph = index, statistics, map_arrays(Dictionary, folder), new_scratch(index)
    patterns, offsets, _ = draw_queries(*graph, recipe, np.arange(draws))
    return list({query.tobytes(): query for query in np.split(patterns, offsets[1:-1]) if len(query)}.values())
