"""The commands that run the pipeline."""

import json
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from typing import Any

from gnce.errors import GnceError, require_extras


def choices_of(arguments: Namespace) -> dict[str, Any]:
    from gnce.config.overrides import merge_choices, parse_assignment
    from gnce.pipeline.running import gather_choices

    overrides = merge_choices(*map(parse_assignment, arguments.set))
    return gather_choices(arguments.config, overrides, arguments.preset, arguments.exclude or [])


def run(arguments: Namespace) -> None:
    require_extras("spark", "train")
    from gnce.pipeline.running import run_stages

    run_stages(arguments.graph, arguments.workdir, choices_of(arguments))


def ingest(arguments: Namespace) -> None:
    require_extras("spark")
    from gnce.pipeline.running import STAGE_NAMES, run_stages

    names = STAGE_NAMES[: STAGE_NAMES.index("index") + 1]
    with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        records = run_stages(arguments.graph, arguments.workdir, choices_of(arguments), names=names).state["stages"]
    if arguments.json:
        print(
            json.dumps(
                records["statistics"]["facts"]
                | {key: records["ingest"]["facts"][key] for key in ("rejected", "sloppy")}
            )
        )


def stage(arguments: Namespace) -> None:
    require_extras("spark", *(["train"] if arguments.name in ("embed", "train") else []))
    from gnce.pipeline.running import STAGE_NAMES, run_stages

    if arguments.name not in STAGE_NAMES:
        raise GnceError(f"There is no stage {arguments.name!r}. The stages are: {', '.join(STAGE_NAMES)}.")
    if bool(arguments.graph) != (arguments.name == "ingest"):
        raise GnceError("The stage ingest, and no other, takes a graph: gnce stage ingest GRAPH --workdir DIR")
    run_stages(arguments.graph or None, arguments.workdir, choices_of(arguments), names=[arguments.name])


def jars(arguments: Namespace) -> None:
    require_extras("spark")
    from gnce.pipeline.jars import find_jars

    print(",".join(map(str, find_jars(for_s3=arguments.s3))))
