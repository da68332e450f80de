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
from pathlib import Path

from interface import command_outputs, describe_python, key_paths, stored_documents

import gnce

NAME = "format2"
PRESETS = ("paper", "summary", "compact", "probe")
TINY = {
    "sample.queries": 600,
    "sample.whole_queries": 2400,
    "sample.max_patterns": 4,
    "walk.per_term": 2,
    "embed.dimensions": 4,
    "embed.epochs": 1,
    "train.epochs": 2,
    "train.width": 16,
    "train.layers": 1,
    "probe.budget": 2,
    "label.audit": 0,
    "model.max_bytes": 40_000,
}
NEW_ENTITY = "SELECT * { <urn:new> <http://example.org/author> ?who . ?who <http://example.org/knows> ?other }"
ADDED_BY_HAND = ["<urn:added>", "<http://example.org/author>", "<http://example.org/person0>"]


def write_workdir(workdir, graph):
    """A model of each preset, and then a change by hand. The source is a DataFrame, so that no path is recorded."""
    from gnce.config.settings import SparkSettings
    from gnce.pipeline.session import open_spark

    triples = [line.removesuffix(" .").split(" ", 2) for line in graph.read_text().splitlines()]
    with open_spark(None, SparkSettings(), graph.with_name("spark.log"), graph.parent) as opened:
        spark = opened.session
        frame = spark.createDataFrame(triples, "subject string, predicate string, object string")
        for preset in PRESETS:
            gnce.run(frame, workdir, preset=preset, settings=TINY)
        decisions = {"update": gnce.update(workdir, add=spark.createDataFrame([ADDED_BY_HAND], frame.schema))}
        copy = shutil.copytree(workdir, graph.with_name("copy"))
        decisions["retrain"] = gnce.retrain(copy, force=True, spark=spark)
    shutil.rmtree(workdir / "logs")
    (workdir / "report.html").unlink()  # Large, and `gnce report` writes it again.
    return {name: key_paths(decision) for name, decision in decisions.items()}


def figures(estimates):
    return [[e.value, e.low, e.high, e.upper_bound, e.exact] for e in estimates]


def record_answers(workdir):
    from gnce.config.limits import SHAPES
    from gnce.graph.dictionary import atom_texts
    from gnce.matching.graph import Graph
    from gnce.matching.sampling.local import draw_locally
    from gnce.matching.sampling.whole.queries import draw_whole_query
    from gnce.matching.sampling.whole.survey import Survey
    from gnce.sparql.query import Query
    from gnce.sparql.writer import write_query
    from gnce.storage.workdir import Workdir

    index = Workdir.open(workdir).index()
    graph = Graph.open(index)
    drawn = draw_locally(index, SHAPES, 1, 6, draws=80)
    queries = [*(Query(atom_texts(graph.dictionary, query)).to_sparql() for query in drawn), NEW_ENTITY]
    survey = Survey(graph)
    whole_queries = [write_query(found.query) for n in range(60) if (found := draw_whole_query(survey, 1 << 31, n))]
    models = {preset: gnce.load(workdir / f"models/{version:06d}") for version, preset in enumerate(PRESETS, 1)}
    return {
        "queries": queries,
        "answers": {preset: figures(model.estimate_many(queries, open_world=True)) for preset, model in models.items()},
        "whole_queries": whole_queries,
        "whole_answers": {
            preset: figures(models[preset].estimate_many(whole_queries, rows=True)) for preset in ("compact", "probe")
        },
    }


def describe_commands():
    from gnce.cli.app import COMMANDS, build_app

    app, names = build_app(), [command.__name__ for commands in COMMANDS.values() for command in commands]
    arguments = {
        name: app[name].assemble_argument_collection(default_parameter=app.default_parameter) for name in names
    }
    return {
        name: sorted(flag for argument in own if argument.show for flag in argument.names if flag.startswith("--"))
        for name, own in arguments.items()
    }


def describe_settings():
    from gnce.config.overrides import merge_overrides
    from gnce.pipeline.settings import resolve_settings

    return {preset: merge_overrides(resolve_settings({"preset": preset}).model_dump()) for preset in PRESETS}


def describe_service(workdir):
    from gnce.service.app import build_app
    from gnce.service.live_model import LiveModel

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
        write_demo_graph(graph, researchers=60)
        decisions = write_workdir(workdir, graph)
        with tarfile.open(output / f"{NAME}.tar.xz", "w:xz") as archive:
            for path in (graph, workdir):
                archive.add(path, path.name, filter=without_owner)
        (output / f"{NAME}-answers.json").write_text(json.dumps(record_answers(workdir)) + "\n")
        interface = {
            "python": describe_python(),
            "commands": describe_commands(),
            "settings": describe_settings(),
            "service": describe_service(workdir),
            "decisions": decisions,
            "stored": stored_documents(workdir),
            "outputs": command_outputs(workdir, Path(folder)),
        }
        (output / f"{NAME}-interface.json").write_text(json.dumps(interface, indent=1) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute())
