"""Make a model live: write a new numbered folder, and then move the one pointer."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from gnce.estimator.model_directory import Vectors, write_manifest
from gnce.graph.arrays import array_file
from gnce.pipeline.context import Context
from gnce.storage.versions import now, published_versions
from gnce.storage.workdir import model_folder


def describe_graph(context: Context) -> dict[str, Any]:
    """The part of a manifest that says when it was made, and from which graph."""
    records = context.workdir.state["stages"]
    return {
        "created": now(),
        "graph": context.facts("statistics") | {"signature": records["ingest"]["signature"]},
        "tables": {name: version for record in records.values() for name, version in record["tables"].items()},
    }


def leave_report(context: Context) -> None:
    from gnce.evaluation.report import write_report  # matplotlib takes a second to import.

    with context.progress.stage("report", lambda: ""):
        write_report(context.workdir)


def save_vectors(folder: Path, vectors: Vectors) -> None:
    for field, array in vectors._asdict().items():
        np.save(folder / array_file(Vectors, field), array)


def publish(context: Context, folder: Path, manifest: dict[str, Any], origin: str) -> int:
    """`folder` holds the model's other files, and is used up."""
    workdir = context.workdir
    version = 1 + max(published_versions(workdir), default=0)
    write_manifest(folder, manifest | {"version": version, "origin": origin, "parent": workdir.live_version()})
    context.store.put(folder, model_folder(version))
    workdir.point_at(version)
    shutil.rmtree(folder)
    return version
