"""The commands that run the pipeline."""

import json
import logging
import sys
from contextlib import redirect_stdout
from typing import Annotated

from gnce.cli.flags import JsonFlag, SettingFlags, TrainingFlags, WorkdirFlag, switch, text
from gnce.errors import GnceError, require_extras
from gnce.pipeline.stages import STAGE_NAMES
from gnce.storage.locations import Location, local_path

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
_ANY_TRAINING = {"train.epochs": 1, "train.batch_size": 1, "train.learning_rate": 1}
"""Values for the settings that have no default. A preset would give them, but takes a second to import."""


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
    from gnce.config.overrides import apply_overrides, merge_overrides, parse_assignment, parse_config
    from gnce.ingest.previews import previews_of
    from gnce.rdf.files import read_text

    in_file = parse_config(read_text(settings.config), settings.config) if settings.config else {}
    resolved = apply_overrides(merge_overrides(_ANY_TRAINING, in_file, *map(parse_assignment, settings.assignments)))
    # The reader of a table logs how it reads the columns, which the preview would then say a second time.
    reader_log = logging.getLogger("gnce.ingest.preparing")
    reader_log.addFilter(is_new := lambda record: not record.getMessage().startswith("Read "))
    try:
        for name in map(str, graph):
            if name.startswith("table:"):
                raise GnceError(f"{name} can be read only with Spark. `gnce ingest` shows its first triples.")
            for found in previews_of(str(local_path(name) or name), resolved):
                lines = [f"{found.name} is {found.format}.", *(f"  {' '.join(own)[:300]}" for own in found.triples)]
                lines += [f"  Rejected: {problem}" for problem in found.problems]
                print(json.dumps(found._asdict()) if as_json else "\n".join(lines))
    finally:
        reader_log.removeFilter(is_new)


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
