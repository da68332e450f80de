"""Which of a work directory's settings a later command goes on with."""

from collections.abc import Mapping
from typing import Any

from gnce.storage.manifest import Manifest
from gnce.storage.state import State

# These say what a model holds and which queries it takes. Resetting one could publish private triples, or lose some.
_KEPT_BY_RUN = ("preset", "model.", "ingest.", "update.", "query.", "sample.exclude")


def amended(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A setting that is given with an empty value returns to its default. An empty column, though, means no column.

    >>> amended({"preset": "compact", "model.max_bytes": 90_000}, {"model.max_bytes": "", "seed": 1})
    {'preset': 'compact', 'seed': 1}
    """
    return {key: value for key, value in {**stored, **given}.items() if value != "" or key.endswith("_column")}


def kept_by_run(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in stored.items() if key.startswith(_KEPT_BY_RUN)}


def adopt_preset(state: State, live: Manifest) -> None:
    """Make later training give the kind of model that is live: its preset, and its limit of bytes."""
    limit = live.settings.get("model", {}).get("max_bytes")
    state.settings = amended(state.settings, {"preset": live.preset, "model.max_bytes": limit or ""})
