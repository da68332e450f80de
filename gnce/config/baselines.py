"""The options of the baseline estimators. The settings under `compare` have the same names and defaults."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    ratio: float = 0.03
    runs: int = 30
    summary_edges: int = 10_000
    matches: int = 1024
    work_limit: int = 1_000_000
    lmkg_epochs: int = 15
    lss_epochs: int = 6
    class_predicate: str | None = None
    seed: int = 0
    """The setting `seed`, for the learned baselines' first weights and the order of their examples."""
