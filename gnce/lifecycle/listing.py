"""`gnce versions`: the published models, each with scores only if they were measured on it and its graph."""

from typing import Any

from gnce.storage.decisions import read_decisions
from gnce.storage.manifest import Scores
from gnce.storage.workdir import Workdir, manifest_of, published_versions


def _scores_on_fresh_queries(workdir: Workdir) -> dict[int | None, Scores]:
    """Of each version that a retraining scored and then left live."""
    return {
        decision.live: decision.details["scores"]["live"]
        for decision in read_decisions(workdir)
        if decision.command == "retrain" and decision.outcome != "published" and "scores" in decision.details
    }


def describe_versions(workdir: Workdir) -> list[dict[str, Any]]:
    live, manifests = workdir.live_version(), {n: manifest_of(workdir, n) for n in published_versions(workdir)}
    fresh = _scores_on_fresh_queries(workdir)
    return [
        {
            "version": version,
            "live": version == live,
            "created": manifest.created,
            "origin": manifest.origin,
            "parent": manifest.parent,
            "preset": manifest.preset,
            "triples": manifest.graph.triples,
            # The scores in an updated model's manifest are from the training of its weights, on an earlier graph.
            "scores": fresh.get(version) if manifest.origin == "update" else manifest.scores["all"],
        }
        for version, manifest in manifests.items()
    ]
