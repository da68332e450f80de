"""The flags that several commands share, and the kinds of value that a flag takes.

By default, cyclopts reads "none" as no value and rounds "1.5" to a whole number. The converters here take a value as it
was typed.
"""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter, Token

import gnce
from gnce.storage.locations import Location

if TYPE_CHECKING:
    from gnce.estimator.estimator import Estimator

logger = logging.getLogger(__name__)

ENGINES = "oxigraph, jena, virtuoso, blazegraph or rdf4j"
WORKLOAD_FORMATS = "JSON lines, a JSON array, a log with a query a line, or a folder of .rq or G-CARE files."


def text(metavar: str, help: str, **options: Any) -> Parameter:
    """Declare a flag that takes one text.

    A `Location` stays text too, since a Path would spoil a URI. Shells complete it as a file's name.
    """
    return Parameter(metavar=metavar, help=help, converter=_one_text, n_tokens=1, accepts_keys=False, **options)


def texts(metavar: str, help: str, **options: Any) -> Parameter:
    """Declare a flag that may be repeated, and gives a tuple of texts."""
    return Parameter(metavar=metavar, help=help, converter=_all_texts, show_default=False, **options)


def whole_number(metavar: str, help: str) -> Parameter:
    return Parameter(metavar=metavar, help=help, converter=_whole_number)


def seconds(help: str) -> Parameter:
    return Parameter(metavar="SECONDS", help=help, converter=_seconds)


def comma_separated(metavar: str, help: str) -> Parameter:
    return Parameter(metavar=metavar, help=help, converter=_split_at_commas)


def switch(help: str, **options: Any) -> Parameter:
    return Parameter(help=help, show_default=False, **options)


def _one_text(_: type, tokens: Sequence[Token]) -> str:
    return tokens[-1].value


def _all_texts(_: type, tokens: Sequence[Token]) -> tuple[str, ...]:
    return tuple(token.value for token in tokens)


def _whole_number(_: type, tokens: Sequence[Token]) -> int:
    token = tokens[-1]
    try:
        return int(token.value)
    except ValueError:
        raise ValueError(f"{token.value!r} is not a whole number.") from None


def _seconds(_: type, tokens: Sequence[Token]) -> float:
    with suppress(ValueError):
        if 0 < (value := float(tokens[-1].value)) < math.inf:
            return value
    raise ValueError(f"{tokens[-1].value!r} is not a number of seconds above 0, such as 0.001.")


def _split_at_commas(_: type, tokens: Sequence[Token]) -> tuple[str, ...]:
    return tuple(name for token in tokens for name in token.value.split(","))


WorkdirFlag = Annotated[Location, text("DIR", "The work directory.")]
JsonFlag = Annotated[bool, switch("Print JSON, and nothing else, on standard output.", name="--json")]
RowsFlag = Annotated[bool, switch("The rows that a query returns, after DISTINCT, grouping, LIMIT and OFFSET.")]
PrefixesFlag = Annotated[Location | None, text("FILE", "PREFIX lines, for queries that lack them.")]
QueryArgument = Annotated[Location | None, text("QUERY", "SPARQL text, or a file of it. Or give --queries.")]


def read_prefixes(file: Location | None) -> dict[str, str]:
    from gnce.rdf.files import read_text
    from gnce.sparql.parsing import parse_prefixes

    return parse_prefixes(read_text(file), str(file)) if file else {}


@Parameter(name="*", group="Settings")
@dataclass(frozen=True, kw_only=True)
class SettingFlags:
    config: Annotated[Location | None, text("FILE", "Settings in TOML.")] = None
    assignments: Annotated[
        tuple[str, ...], texts("KEY=VALUE", "A setting, such as sample.queries=20000. May be repeated.", name="--set")
    ] = ()

    def overrides(self) -> dict[str, Any]:
        return self._gather(preset=None, exclude=())

    def _gather(self, preset: str | None, exclude: Sequence[Location]) -> dict[str, Any]:
        from gnce.config.overrides import merge_overrides, parse_assignment
        from gnce.pipeline.settings import gather_overrides

        return gather_overrides(self.config, merge_overrides(*map(parse_assignment, self.assignments)), preset, exclude)


@Parameter(name="*", group="Settings")
@dataclass(frozen=True, kw_only=True)
class TrainingFlags(SettingFlags):
    preset: Annotated[
        str | None,
        text("NAME", "The kind of model: probe, compact, summary or paper. By default the directory's, or probe."),
    ] = None
    exclude: Annotated[
        tuple[Location, ...], texts("WORKLOAD", "Keep this file's queries out of training. May be repeated.")
    ] = ()

    def overrides(self) -> dict[str, Any]:
        return self._gather(self.preset, self.exclude)


@Parameter(name="*", group="Estimation")
@dataclass(frozen=True, kw_only=True)
class EstimationFlags:
    open_world: Annotated[bool, switch("Take a term that the graph lacks for a new entity.")] = False
    probe_budget: Annotated[int | None, whole_number("ROWS", "Fewer are quicker, more are closer.")] = None
    time_budget: Annotated[float | None, seconds("How long an estimate may take, such as 0.001.")] = None
    work_budget: Annotated[int | None, whole_number("UNITS", "The same as work, so that estimates repeat.")] = None

    def budgets(self) -> dict[str, Any]:
        """Return the budgets as keyword arguments of `gnce.load`."""
        return {name: getattr(self, name) for name in ("probe_budget", "time_budget", "work_budget")}

    def load(self, workdir: Location, prefixes: dict[str, str]) -> "Estimator":
        estimator = gnce.load(workdir, prefixes=prefixes, **self.budgets())
        if self.time_budget is not None:
            logger.info("Here, %g s is --work-budget %d", self.time_budget, estimator.work_budget)
        return estimator


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class QueryFlags:
    """Where the queries come from, and how their answers are printed."""

    workload: Annotated[Location | None, text("FILE", WORKLOAD_FORMATS, name="--queries")] = None
    prefixes: PrefixesFlag = None
    as_json: JsonFlag = False

    @property
    def is_batch(self) -> bool:
        return self.workload is not None


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class ChangeFlags:
    add: Annotated[tuple[Location, ...], texts("GRAPH", "Triples to add.", consume_multiple=1)] = ()
    remove: Annotated[
        tuple[Location, ...],
        texts(
            "GRAPH",
            "Triples to remove. A blank node in a change cannot name a node that the graph has.",
            consume_multiple=1,
        ),
    ] = ()
