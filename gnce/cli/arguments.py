"""The commands and their flags."""

import importlib
from argparse import ArgumentParser, Namespace
from typing import Any

import gnce


def _add_command(commands: Any, name: str, module: str, summary: str, has_workdir: bool = True) -> ArgumentParser:
    def command(
        arguments: Namespace,
    ) -> None:  # Imported late, so that no command waits for another's libraries.
        getattr(importlib.import_module(f"gnce.cli.{module}"), name)(arguments)

    parser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
    )
    parser.set_defaults(command=command)
    if has_workdir:
        parser.add_argument("--workdir", required=True, metavar="DIR", help="the work directory")
    return parser


def _add_settings(parser: ArgumentParser, for_training: bool = True) -> None:
    parser.add_argument("--config", metavar="FILE", help="settings in TOML")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="one setting, such as sample.queries=20000",
    )
    if for_training:
        parser.add_argument("--preset", metavar="NAME", help="probe (the default), summary or paper")
        parser.add_argument(
            "--exclude", action="append", metavar="WORKLOAD", help="keep this file's queries out of training"
        )
    parser.set_defaults(preset=None, exclude=None)


def _add_queries(parser: ArgumentParser, takes_one: bool = True) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    if takes_one:
        source.add_argument("query", nargs="?", metavar="QUERY", help="SPARQL text, or a file of it")
    source.add_argument("--queries", metavar="FILE", help='JSON lines with "query" or "triples", gzipped or not')
    _add_json(parser)


def _add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")


def _add_estimation(parser: ArgumentParser) -> None:
    parser.add_argument("--open-world", action="store_true", help="take a term that the graph lacks for a new entity")
    parser.add_argument("--probe-budget", type=int, metavar="ROWS", help="less is quicker, more is closer")


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="gnce",
        description="Learn a knowledge graph, and estimate how many solutions a SPARQL pattern has in it.",
    )
    parser.add_argument("--version", action="version", version=f"gnce {gnce.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    graph_help = "N-Triples files, plain or gzipped"

    run = _add_command(commands, "run", "building", "run the whole pipeline, and publish a model")
    run.add_argument("graph", nargs="+", metavar="GRAPH", help=graph_help)
    _add_settings(run)

    ingest = _add_command(commands, "ingest", "building", "read and index a graph, which is all that count needs")
    ingest.add_argument("graph", nargs="+", metavar="GRAPH", help=graph_help)
    _add_settings(ingest, for_training=False)
    _add_json(ingest)

    stage = _add_command(commands, "stage", "building", "run one stage, with the settings of the directory's last run")
    stage.add_argument(
        "name",
        metavar="STAGE",
        help="in order: ingest, encode, statistics, index, sample, label, walk, embed, featurize, train, "
        "calibrate, evaluate, publish",
    )
    stage.add_argument("graph", nargs="*", metavar="GRAPH", help="for the stage ingest only")
    _add_settings(stage)

    estimate = _add_command(
        commands, "estimate", "asking", "estimate a query's solutions, with an interval and a bound"
    )
    _add_queries(estimate)
    _add_estimation(estimate)

    _add_queries(_add_command(commands, "count", "asking", "count a query's solutions exactly"))

    evaluate = _add_command(commands, "evaluate", "asking", 'score the model on queries with their true count, "y"')
    _add_queries(evaluate, takes_one=False)
    _add_estimation(evaluate)

    demo = _add_command(commands, "demo", "demo", "train on a small graph, and show estimates beside true counts")
    demo.add_argument("graph", nargs="*", metavar="GRAPH", help="your own graph, in place of the built-in one")
    _add_settings(demo)

    jars = _add_command(commands, "jars", "building", "print the jars for spark-submit, fetching them once", False)
    jars.add_argument("--s3", action="store_true", help="also Hadoop's S3 client (640 MB)")
    return parser
