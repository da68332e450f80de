"""The presets. Each is a module here with a `PRESET`, which says what its model holds, sees and learns.

probe       the default: a sample of the index gives the baseline
compact     a few bytes a triple: a summary of colours gives the baseline
summary     no triples: each pattern's statistics give the baseline
paper       no baseline: the network predicts the count from the terms' vectors and occurrence counts
correcting  not a preset: the features, architecture and loss of those whose network corrects a baseline
"""

import importlib

from gnce.errors import GnceError
from gnce.estimator.preset import Preset

PRESET_NAMES = ("paper", "summary", "probe", "compact")


def preset_named(name: str) -> Preset:
    if name not in PRESET_NAMES:
        raise GnceError(f"There is no preset {name!r}. The presets are: {', '.join(PRESET_NAMES)}.")
    preset: Preset = importlib.import_module(f"{__name__}.{name}").PRESET
    return preset
