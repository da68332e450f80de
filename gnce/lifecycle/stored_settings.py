"""The settings that a work directory remembers, and how a later command amends them."""

from collections.abc import Mapping
from typing import Any

from gnce.storage.manifest import Manifest
from gnce.storage.state import State

# These say what a model holds and which queries it takes. Resetting one could publish private triples, or lose some.
_KEPT_BY_RUN = ("preset", "model.", "ingest.", "update.", "query.", "sample.exclude")


def amended(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the stored settings with the given ones on top.

    A setting that is given an empty value returns to its default. For a column, though, an empty value means no column.

    >>> amended({"preset": "compact", "model.max_bytes": 90_000}, {"model.max_bytes": "", "seed": 1})
    {'preset': 'compact', 'seed': 1}
    """
    return {key: value for key, value in {**stored, **given}.items() if value != "" or key.endswith("_column")}


def kept_by_run(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the stored settings that `gnce run` keeps. It resets the others to their defaults."""
    return {key: value for key, value in stored.items() if key.startswith(_KEPT_BY_RUN)}


def adopt_preset(state: State, live: Manifest) -> None:
    """Store the live model's preset and limit of bytes, so that later training gives the same kind of model."""
    limit = live.settings.get("model", {}).get("max_bytes")
    state.settings = amended(state.settings, {"preset": live.preset, "model.max_bytes": limit or ""})
