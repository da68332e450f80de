"""The commands that run the pipeline."""

import json
import sys
from contextlib import redirect_stdout
from typing import Annotated

from gnce.cli.flags import JsonFlag, SettingFlags, TrainingFlags, WorkdirFlag, switch, text
from gnce.errors import GnceError, require_extras
from gnce.pipeline.stages import STAGE_NAMES
from gnce.storage.locations import Location

GraphArgument = Annotated[
    Location,
    text(
        "GRAPH",
        "Files, archives, folders or globs in any RDF or table format; table:NAME; the URL of a dump or of a SPARQL "
        "endpoint; or - for standard input.",
        required=True,
    ),
]
ForceFlag = Annotated[bool, switch("Accept a source that has shrunk, and publish though a rollback stands.")]


def run(
    *graph: GraphArgument, workdir: WorkdirFlag, force: ForceFlag = False, settings: TrainingFlags = TrainingFlags()
) -> None:
    """Run the whole pipeline, and publish a model."""
    require_extras("spark", "train")
    from gnce.lifecycle.building import run_stages

    run_stages(graph, workdir, settings.overrides(), force=force)


def ingest(
    *graph: GraphArgument,
    workdir: WorkdirFlag,
    force: Annotated[bool, switch("Accept a source that has shrunk.")] = False,
    settings: SettingFlags = SettingFlags(),
    as_json: JsonFlag = False,
) -> None:
    """Read and index a graph, which is all that count needs."""
    require_extras("spark")
    from gnce.lifecycle.building import run_stages
    from gnce.storage.facts import IngestFacts, StatisticsFacts

    names = STAGE_NAMES[: STAGE_NAMES.index("index") + 1]
    with redirect_stdout(sys.stderr if as_json else sys.stdout):
        state = run_stages(graph, workdir, settings.overrides(), names=names, force=force).state
    if as_json:
        read = state.facts(IngestFacts)
        print(json.dumps(state.facts(StatisticsFacts).to_json() | {"rejected": read.rejected, "sloppy": read.sloppy}))


def preview(*graph: GraphArgument, settings: SettingFlags = SettingFlags(), as_json: JsonFlag = False) -> None:
    """Show how a graph would be read, with its first triples. It reads only each file's start."""
    require_extras("cluster")
    from gnce.cli.previews import print_previews

    print_previews(graph, settings.config, settings.assignments, as_json)


def stage(
    name: Annotated[str, text("STAGE", f"In order: {', '.join(STAGE_NAMES)}.")],
    /,
    *graph: Annotated[Location, text("GRAPH", "For the stage ingest only.")],
    workdir: WorkdirFlag,
    force: ForceFlag = False,
    settings: TrainingFlags = TrainingFlags(),
) -> None:
    """Run one stage, with the settings of the directory's last run."""
    require_extras("spark")
    from gnce.lifecycle.building import run_stages

    if name not in STAGE_NAMES:
        raise GnceError(f"There is no stage {name!r}. The stages are: {', '.join(STAGE_NAMES)}.")
    if bool(graph) != (name == "ingest"):
        raise GnceError("The stage ingest, and no other, takes a graph: gnce stage ingest GRAPH --workdir DIR")
    if name in ("embed", "train"):
        require_extras("train")
    run_stages(graph or None, workdir, settings.overrides(), names=[name], force=force)


def demo(
    *graph: Annotated[Location, text("GRAPH", "Your own graph, in place of the built-in one.")],
    workdir: WorkdirFlag,
    force: ForceFlag = False,
    settings: TrainingFlags = TrainingFlags(),
) -> None:
    """Train on a small graph, and show estimates beside true counts."""
    require_extras("spark", "train")
    from gnce.cli.demo import run_demo

    run_demo(graph, workdir, settings.overrides(), force)


def jars(*, s3: Annotated[bool, switch("Also Hadoop's S3 client (640 MB).", name="--s3")] = False) -> None:
    """Print the jars for spark-submit, fetching them once."""
    from gnce.pipeline.jars import find_jars

    print(",".join(map(str, find_jars(for_s3=s3))))
