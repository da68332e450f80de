"""The commands and their flags."""

import importlib
from argparse import ArgumentParser, Namespace
from typing import Any

import gnce

_WORKLOAD = "JSON lines, a JSON array, a log with a query a line, or a folder of .rq or G-CARE files"


def _add_command(commands: Any, name: str, module: str, summary: str, has_workdir: bool = True) -> ArgumentParser:
    def command(arguments: Namespace) -> None:
        # Imported late, so that no command waits for another's libraries.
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
        help="a setting, such as sample.queries=20000; may be repeated",
    )
    if for_training:
        parser.add_argument("--preset", metavar="NAME", help="probe (the default), summary or paper")
        parser.add_argument(
            "--exclude",
            action="append",
            metavar="WORKLOAD",
            help="keep this file's queries out of training; may be repeated",
        )
    parser.set_defaults(preset=None, exclude=None)


def _add_queries(parser: ArgumentParser, takes_one: bool = True) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    if takes_one:
        source.add_argument("query", nargs="?", metavar="QUERY", help="SPARQL text, or a file of it")
    source.add_argument("--queries", metavar="FILE", help=_WORKLOAD)
    _add_prefixes(parser)
    _add_json(parser)


def _add_prefixes(parser: ArgumentParser) -> None:
    parser.add_argument("--prefixes", metavar="FILE", help="PREFIX lines, for queries that lack them")


def _add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")


def _add_estimation(parser: ArgumentParser) -> None:
    parser.add_argument("--open-world", action="store_true", help="take a term that the graph lacks for a new entity")
    parser.add_argument("--probe-budget", type=int, metavar="ROWS", help="fewer are quicker, more are closer")


def _add_production(commands: Any) -> None:
    update = _add_command(commands, "update", "production", "change the graph, and publish the same weights over it")
    retrain = _add_command(commands, "retrain", "production", "update, and train again if the model has drifted")
    for parser in (update, retrain):
        parser.add_argument("--add", action="extend", nargs="+", default=[], metavar="GRAPH", help="triples to add")
        parser.add_argument(
            "--remove",
            action="extend",
            nargs="+",
            default=[],
            metavar="GRAPH",
            help="triples to remove. A blank node in a change cannot name a node that the graph has.",
        )
    retrain.add_argument("--force", action="store_true", help="train even with no change and no drift")
    versions = _add_command(commands, "versions", "production", "list the published models")
    history = _add_command(commands, "history", "production", "list what was decided, and why")
    rollback = _add_command(commands, "rollback", "production", "make an earlier model the live one")
    rollback.add_argument(
        "version", nargs="?", type=int, metavar="VERSION", help="the one that was live before, if not given"
    )
    prune = _add_command(commands, "prune", "production", "remove old models, and files that no table holds")
    prune.add_argument(
        "--keep", type=int, default=5, metavar="N", help="the newest models to keep beside the live one (5)"
    )
    prune.add_argument("--keep-hours", type=float, default=168, metavar="H", help="of the tables' history (168)")
    export = _add_command(commands, "export", "production", "copy scores, decisions and vectors into a catalog")
    export.add_argument("--schema", required=True, metavar="CATALOG.SCHEMA", help="gets the tables gnce_*")
    for parser in (update, retrain, prune, export):
        _add_settings(parser, for_training=False)
    for parser in (update, retrain, versions, history, rollback, prune):
        _add_json(parser)

    serve = _add_command(commands, "serve", "serving", "answer over HTTP, with whichever model is live")
    serve.add_argument("--host", default="127.0.0.1", help="the address to bind to (127.0.0.1)")
    serve.add_argument("--port", type=int, default=8000, metavar="N", help="0 takes a free one (8000)")
    serve.add_argument("--token-file", metavar="FILE", help="require this bearer token, or that in GNCE_SERVE_TOKEN")
    serve.add_argument("--max-body", type=int, default=1 << 22, metavar="BYTES", help="of a request (4 MiB)")
    serve.add_argument("--max-batch", type=int, default=1000, metavar="N", help="queries in a request (1000)")
    _add_estimation(serve)
    _add_prefixes(serve)


def _add_evaluation(commands: Any) -> None:
    compare = _add_command(commands, "compare", "studying", "score the model beside other estimators")
    study = _add_command(commands, "study", "studying", "repeat one of the paper's studies; the live model stays")
    study.add_argument(
        "name",
        choices=("inductive", "ablation", "timing", "finetuning"),
        metavar="NAME",
        help="inductive (new entities), ablation (presets without their parts), timing, or finetuning (on a workload)",
    )
    baselines = "wanderjoin, impr, jsub, cset, sumrdf, lmkg, lss, wanderjoin_constant_first, probe_alone, independence"
    for parser, names in ((compare, f"of {baselines}"), (study, "baselines for timing, or presets for ablation")):
        parser.add_argument(
            "--only", action="extend", type=lambda text: text.split(","), metavar="NAME,...", help=names
        )
        parser.add_argument(
            "--queries", action="append", required=True, metavar="FILE", help='with true counts, "y"; may be repeated'
        )
    finetune = _add_command(commands, "finetune", "production", "train on a query log, and publish if that helps")
    finetune.add_argument("--queries", required=True, metavar="FILE", help=_WORKLOAD)
    for parser in (compare, study, finetune):
        _add_settings(parser, for_training=False)
        _add_prefixes(parser)
        _add_json(parser)
    _add_command(commands, "report", "studying", "write the live model's report.html again")


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="gnce",
        description="Learn a knowledge graph, and estimate how many solutions a SPARQL pattern has in it.",
    )
    parser.add_argument("--version", action="version", version=f"gnce {gnce.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    graph_help = "files, folders or globs in any RDF or table format, table:NAME, or a SPARQL endpoint's URL"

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

    explain = _add_command(commands, "explain", "explaining", "estimate each basic graph pattern of any query")
    _add_queries(explain)
    _add_estimation(explain)

    _add_queries(_add_command(commands, "count", "asking", "count a query's solutions exactly"))

    plan = _add_command(commands, "plan", "planning", "choose the order in which to join a query's patterns")
    _add_queries(plan)
    plan.add_argument("--cautious", action="store_true", help="plan on the intervals' upper ends")
    plan.add_argument("--analyze", action="store_true", help="also count each step exactly")
    plan.add_argument("--engine", choices=["oxigraph"], help="write the query so that this engine keeps the order")
    plan.add_argument("--estimator", default="gnce", metavar="NAME", help="a baseline, such as independence")
    _add_estimation(plan)

    evaluate = _add_command(commands, "evaluate", "asking", 'score the model on queries with their true count, "y"')
    _add_queries(evaluate, takes_one=False)
    _add_estimation(evaluate)

    convert = _add_command(commands, "convert", "converting", "write queries in another tool's format", False)
    convert.add_argument("--queries", metavar="FILE", help=f"{_WORKLOAD}; or else the work directory's labelled ones")
    convert.add_argument("--counts", metavar="DIR", help="for a folder of queries, one with the count of each")
    convert.add_argument("--workdir", metavar="DIR", help="the work directory")
    convert.add_argument(
        "--to", required=True, choices=("jsonl", "json", "gcare", "rq", "log"), help="json is the paper's"
    )
    convert.add_argument("--output", required=True, metavar="PATH", help="a new file or, for gcare and rq, folder")
    _add_prefixes(convert)

    _add_evaluation(commands)
    _add_production(commands)

    demo = _add_command(commands, "demo", "demo", "train on a small graph, and show estimates beside true counts")
    demo.add_argument("graph", nargs="*", metavar="GRAPH", help="your own graph, in place of the built-in one")
    _add_settings(demo)

    jars = _add_command(commands, "jars", "building", "print the jars for spark-submit, fetching them once", False)
    jars.add_argument("--s3", action="store_true", help="also Hadoop's S3 client (640 MB)")
    return parser
