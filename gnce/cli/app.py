"""The list of commands, and the reading of a command line."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Group, Parameter

from gnce.cli import evaluation, lifecycle, pipeline, queries, service
from gnce.config.version import VERSION
from gnce.errors import GnceError


def completion(shell: Annotated[Literal["bash", "zsh", "fish"], Parameter(help="Your shell.")], /) -> None:
    """Print the script with which a shell completes gnce's commands."""
    print(build_app().generate_completion(shell=shell))


COMMANDS: dict[str, Sequence[Callable[..., None]]] = {
    "Learn a graph": (pipeline.demo, pipeline.run, pipeline.preview, pipeline.ingest, pipeline.stage, pipeline.jars),
    "Work with queries": (queries.estimate, queries.explain, queries.count, queries.plan, queries.convert),
    "Measure a model": (evaluation.evaluate, evaluation.compare, evaluation.study, evaluation.report),
    "Keep a model current": (
        lifecycle.update,
        lifecycle.retrain,
        lifecycle.finetune,
        lifecycle.versions,
        lifecycle.history,
        lifecycle.rollback,
        lifecycle.prune,
        lifecycle.export,
    ),
    "Serve a model": (service.serve,),
    "Help": (completion,),
}


def build_app() -> App:
    app = App(
        name="gnce",
        help="Learn a knowledge graph, and estimate how many solutions a SPARQL query has in it.",
        version=f"gnce {VERSION}",
        help_format="plaintext",
        # No --no-x or --empty-x. Of a flag given twice the last wins, so a script can append to a command line.
        default_parameter=Parameter(negative=(), allow_repeating=True, json_list=False, json_dict=False),
        group_arguments=Group("Arguments", sort_key=0),
        group_parameters=Group("Flags", sort_key=1),
    )
    groups = {title: Group(title, sort_key=place) for place, title in enumerate(COMMANDS)}
    for title, commands in COMMANDS.items():
        for place, command in enumerate(commands):
            # With version flags, `gnce rollback --version 3` would seem to succeed, and do nothing.
            app.command(command, group=groups[title], sort_key=place, version_flags=())
    app["--help"].group = app["--version"].group = groups["Help"]
    return app


def parse_command(words: list[str]) -> partial[None]:
    """Return the command with its arguments bound, without running it."""
    if not words:
        raise GnceError("A command is needed. See: gnce --help")
    app, words = build_app(), ["/dev/stdin" if word == "-" else word for word in words]  # Or it is taken for a flag.
    try:
        command, arguments, _ = app.parse_args(words, print_error=False, exit_on_error=False)
    except CycloptsError as error:
        name = f"gnce {words[0]}" if words[0] in app and not words[0].startswith("-") else "gnce"
        raise GnceError(f"{error} See: {name} --help") from None
    return partial(command, *arguments.args, **arguments.kwargs)
