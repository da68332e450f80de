"""Have a release write what later releases are tested against: a work directory, its answers and its interface.

Run it with that release's gnce on the path, from a folder outside both checkouts:

    PYTHONPATH=RELEASE:THIS_FOLDER python -m record OUTPUT_FOLDER

It reads the release's own argument parser and settings, so a later release may need changes here.
"""

import json
import shutil
import sys
import tarfile
import tempfile
from argparse import _SubParsersAction
from pathlib import Path

from interface import command_outputs, describe_python, key_paths, stored_documents

import gnce

PRESETS = ("paper", "summary", "probe")
TINY = {
    "sample.queries": 400,
    "sample.max_patterns": 4,
    "walk.per_term": 2,
    "embed.dimensions": 4,
    "embed.epochs": 1,
    "train.epochs": 2,
    "train.width": 16,
    "train.layers": 1,
    "probe.budget": 2,
    "label.audit": 0,
}
NEW_ENTITY = "SELECT * { <urn:new> <http://example.org/author> ?who . ?who <http://example.org/knows> ?other }"


def write_workdir(workdir, graph):
    """The source is a DataFrame, so that the directory records no path."""
    from gnce.pipeline.session import open_session
    from gnce.settings import SparkSettings

    triples = [line.removesuffix(" .").split(" ", 2) for line in graph.read_text().splitlines()]
    with open_session(None, SparkSettings(), graph.with_name("spark.log"), graph.parent) as spark:
        frame = spark.createDataFrame(triples, "subject string, predicate string, object string")
        for preset in PRESETS:
            gnce.run(frame, workdir, preset=preset, settings=TINY)
        copy = shutil.copytree(workdir, graph.with_name("copy"))
        change = spark.createDataFrame([["<urn:a>", "<urn:b>", "<urn:c>"]], frame.schema)
        decisions = {"update": gnce.update(copy, add=change), "retrain": gnce.retrain(copy, force=True, spark=spark)}
        gnce.retrain(workdir, spark=spark)
    shutil.rmtree(workdir / "logs")
    (workdir / "report.html").unlink()  # Large, and `gnce report` writes it again.
    return {name: key_paths(decision) for name, decision in decisions.items()}


def record_answers(workdir):
    from gnce.graph.arrays import map_arrays
    from gnce.graph.dictionary import Dictionary, atom_texts
    from gnce.graph.sampling.local import draw_locally
    from gnce.graph.sampling.queries import SHAPES
    from gnce.rdf.query import Query
    from gnce.workdir import Workdir

    index = Workdir.open(workdir).index()
    drawn = draw_locally(index, SHAPES, 1, 6, draws=80)
    queries = [*(Query(atom_texts(map_arrays(Dictionary, index), query)).to_sparql() for query in drawn), NEW_ENTITY]
    answers = {}
    for version, preset in enumerate(PRESETS, 1):
        estimates = gnce.load(workdir / f"models/{version:06d}").estimate_many(queries, open_world=True)
        answers[preset] = [[e.value, e.low, e.high, e.upper_bound, e.exact] for e in estimates]
    return {"queries": queries, "answers": answers}


def describe_commands():
    from gnce.cli.arguments import build_parser

    [commands] = (action for action in build_parser()._actions if isinstance(action, _SubParsersAction))
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings if flag.startswith("--"))
        for name, parser in commands.choices.items()
    }


def describe_settings():
    from gnce.choices import merge_choices, resolve_settings

    return {preset: merge_choices(resolve_settings({"preset": preset}).model_dump()) for preset in PRESETS}


def describe_service(workdir):
    from gnce.cli.service.app import build_app
    from gnce.cli.service.live_model import LiveModel

    described = build_app(LiveModel(workdir, None, {}), None, 1000, 10, False).openapi()
    return {
        "routes": sorted(f"{method} {path}" for path, methods in described["paths"].items() for method in methods),
        "schemas": {name: sorted(schema["properties"]) for name, schema in described["components"]["schemas"].items()},
    }


def without_owner(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def record(output):
    from gnce.rdf.demo_graph import write_demo_graph

    with tempfile.TemporaryDirectory() as folder:
        graph, workdir = Path(folder, "graph.nt"), Path(folder, "work")
        write_demo_graph(graph, researchers=16)
        decisions = write_workdir(workdir, graph)
        with tarfile.open(output / "format1.tar.xz", "w:xz") as archive:
            for path in (graph, workdir):
                archive.add(path, path.name, filter=without_owner)
        (output / "answers.json").write_text(json.dumps(record_answers(workdir)) + "\n")
        interface = {
            "python": describe_python(),
            "commands": describe_commands(),
            "settings": describe_settings(),
            "service": describe_service(workdir),
            "decisions": decisions,
            "stored": stored_documents(workdir),
            "outputs": command_outputs(workdir, Path(folder)),
        }
        (output / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute())
