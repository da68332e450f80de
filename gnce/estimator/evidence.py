"""What each preset may know of the graph."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gnce.graph.arrays import array_files, map_arrays, no_rows
from gnce.graph.dictionary import Dictionary
from gnce.graph.index import Index
from gnce.graph.statistics import Degrees, Statistics

PRESETS = ("paper", "summary", "probe")
PAPER, SUMMARY, PROBE = range(len(PRESETS))

_EXTRA_ARRAYS: dict[str, list[type]] = {"paper": [], "summary": [Degrees], "probe": [Index]}


class Evidence(NamedTuple):
    """The arrays that a preset may not see are empty."""

    preset: int
    budget: int
    statistics: Statistics
    degrees: Degrees
    graph: Index


def graph_files(preset: str) -> list[str]:
    """The files of the graph index that go into a preset's model directory."""
    return [name for kind in (Dictionary, Statistics, *_EXTRA_ARRAYS[preset]) for name in array_files(kind)]


def map_evidence(locate: Path | Callable[[str], Path], preset: str, budget: int) -> Evidence:
    return Evidence(
        PRESETS.index(preset),
        budget,
        map_arrays(Statistics, locate),
        map_arrays(Degrees, locate) if Degrees in _EXTRA_ARRAYS[preset] else no_rows(Degrees),
        map_arrays(Index, locate) if Index in _EXTRA_ARRAYS[preset] else no_rows(Index),
    )
