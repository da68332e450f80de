"""Publish the candidate as a numbered version."""

from gnce.estimator.model_directory import read_manifest
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.publishing import publish
from gnce.pipeline.stages.calibrate import CANDIDATE
from gnce.storage.local import link_or_copy
from gnce.storage.workdir import model_folder


def _run(context: Context) -> Result:
    candidate, folder = context.store.fetch(CANDIDATE), context.temporary_folder()
    manifest = read_manifest(candidate)
    for name in manifest["files"]:
        link_or_copy(candidate / name, folder / name)
    version = publish(context, folder, manifest | {"scores": context.facts("evaluate")["scores"]}, context.command)
    context.workdir.state["assessed_graph"] = manifest["graph"]["signature"]
    return Result(1, {"version": version, "folder": model_folder(version)})


STAGE = Stage("publish", _run, needs=("calibrate", "evaluate"))
