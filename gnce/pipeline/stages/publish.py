"""Copy the candidate to a numbered version, and then move the one pointer to it."""

import shutil

from gnce.estimator.model_directory import MANIFEST, read_manifest, write_manifest
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.stages.calibrate import CANDIDATE
from gnce.storage import link_or_copy
from gnce.workdir import model_folder


def _run(context: Context) -> Result:
    candidate, folder = context.store.fetch(CANDIDATE), context.temporary_folder()
    manifest = read_manifest(candidate)
    for name in manifest["files"]:
        link_or_copy(candidate / name, folder / name)
    versions = [int(name) for name in context.store.names("models") if name.isdigit()]
    # On S3, a run that is killed here leaves a folder with no manifest.
    version = 1 + max((n for n in versions if MANIFEST in context.store.names(model_folder(n))), default=0)
    write_manifest(folder, manifest | {"version": version, "scores": context.facts("evaluate")["scores"]})
    context.store.put(folder, model_folder(version))
    context.workdir.point_at(version)
    shutil.rmtree(folder)
    return Result(1, {"version": version, "folder": model_folder(version)})


STAGE = Stage("publish", _run, needs=("calibrate", "evaluate"))
