"""The commands that take queries. Only `convert`, when it is given none, starts a JVM."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Literal

from cyclopts import Parameter

import gnce
from gnce.cli.flags import (
    ENGINES,
    WORKLOAD_FORMATS,
    EstimationFlags,
    PrefixesFlag,
    QueryArgument,
    QueryFlags,
    RowsFlag,
    WorkdirFlag,
    read_prefixes,
    seconds,
    switch,
    text,
)
from gnce.errors import QueryError
from gnce.storage.locations import Location


def estimate(
    query: QueryArgument = None,
    /,
    *,
    workdir: WorkdirFlag,
    flags: QueryFlags = QueryFlags(),
    rows: RowsFlag = False,
    estimation: EstimationFlags = EstimationFlags(),
) -> None:
    """Estimate a query's solutions, with an interval and bounds."""
    from gnce.cli.answers import describe_estimate, print_lines, read_queries
    from gnce.evaluation.labelled import estimate_each
    from gnce.workload.files import parse_record

    records = read_queries(query, flags)
    estimator = estimation.load(workdir, read_prefixes(flags.prefixes))
    queries = [parse_record(record, estimator.prefixes, rows).query for record in records]
    estimates = estimate_each(estimator, queries, estimation.open_world, rows)
    answers = (answer if isinstance(answer, QueryError) else answer.to_json() for answer in estimates)
    print_lines(answers, describe_estimate, flags)


def explain(
    query: QueryArgument = None,
    /,
    *,
    workdir: WorkdirFlag,
    flags: QueryFlags = QueryFlags(),
    rows: RowsFlag = False,
    analyze: Annotated[bool, switch("Also count each operator's rows exactly.")] = False,
    estimation: EstimationFlags = EstimationFlags(),
) -> None:
    """Show a query's tree, with an estimate at each operator."""
    from gnce.cli.answers import describe_explanation, print_blocks, read_queries
    from gnce.estimator.explain import Explainer
    from gnce.execute.graph import Graph
    from gnce.storage.workdir import Workdir

    records = read_queries(query, flags)
    estimator = estimation.load(workdir, read_prefixes(flags.prefixes))
    graph = Graph.open(Workdir.open(workdir).full_index()) if analyze else None
    explainer = Explainer(estimator, estimation.open_world, rows, graph)
    with _interruptible():
        print_blocks(records, explainer.explain, describe_explanation, flags)


def count(
    query: QueryArgument = None,
    /,
    *,
    workdir: WorkdirFlag,
    flags: QueryFlags = QueryFlags(),
    rows: RowsFlag = False,
    timeout: Annotated[
        float | None, seconds("For each query. One that runs out gets an error, and the rest go on.")
    ] = None,
) -> None:
    """Count a query's solutions exactly."""
    from gnce.cli.answers import Answer, print_lines, read_queries
    from gnce.config.prefixes import checked_prefixes
    from gnce.execute.counting import count_query
    from gnce.execute.graph import Graph
    from gnce.sparql.outlines import left_out
    from gnce.sparql.query import Query
    from gnce.storage.workdir import Workdir
    from gnce.workload.files import Record, parse_record

    records, opened = read_queries(query, flags), Workdir.open(workdir)
    prefixes = checked_prefixes(opened.state.settings.get("query.prefixes", {})) | read_prefixes(flags.prefixes)
    graph = Graph.open(opened.full_index())

    def count_record(record: Record) -> Answer | QueryError:
        parsed = parse_record(record, prefixes, rows).query
        if isinstance(parsed, QueryError):
            return parsed
        try:
            total = count_query(graph, parsed, rows, timeout)
        except QueryError as error:
            return error
        return {"count": total, "left_out": parsed.left_out if isinstance(parsed, Query) else left_out(parsed, rows)}

    with _interruptible():
        print_lines(map(count_record, records), lambda answer: str(answer["count"]), flags)


def plan(
    query: QueryArgument = None,
    /,
    *,
    workdir: WorkdirFlag,
    flags: QueryFlags = QueryFlags(),
    cautious: Annotated[bool, switch("Plan on the intervals' upper ends.")] = False,
    analyze: Annotated[bool, switch("Also count each step exactly.")] = False,
    engine: Annotated[
        str | None, text("NAME", f"Write the query so that this engine keeps the order: {ENGINES}.")
    ] = None,
    estimator: Annotated[str, text("NAME", "Or a baseline, such as independence.")] = "gnce",
    estimation: EstimationFlags = EstimationFlags(),
) -> None:
    """Choose the order in which to join a query's patterns."""
    from gnce.cli.answers import print_blocks, read_queries
    from gnce.cli.plans import PlanRequest, describe_plan
    from gnce.execute.graph import Graph
    from gnce.optimizer.adapters import adapter_named
    from gnce.storage.workdir import Workdir

    adapter = None if engine is None else adapter_named(engine)
    records, prefixes = read_queries(query, flags), read_prefixes(flags.prefixes)
    request = PlanRequest(
        estimator=(
            estimation.load(workdir, prefixes)
            if estimator == "gnce"
            else gnce.load_baseline(workdir, estimator, prefixes=prefixes)
        ),
        cautious=cautious,
        open_world=estimation.open_world,
        adapter=adapter,
        graph=Graph.open(Workdir.open(workdir).full_index()) if analyze else None,
    )
    with _interruptible():
        print_blocks(records, request.answer, describe_plan, flags)


def convert(
    *,
    to: Annotated[
        Literal["jsonl", "json", "gcare", "rq", "log"], Parameter(metavar="FORMAT", help="json is the paper's.")
    ],
    output: Annotated[Location, text("PATH", "A new file or, for gcare and rq, folder.")],
    queries: Annotated[
        Location | None, text("FILE", f"{WORKLOAD_FORMATS} If not given, the work directory's labelled queries.")
    ] = None,
    counts: Annotated[Location | None, text("DIR", "For a folder of queries, one with the count of each.")] = None,
    workdir: Annotated[Location | None, text("DIR", "The work directory.")] = None,
    prefixes: PrefixesFlag = None,
    rows: Annotated[bool, switch("The counts are of the rows returned, so every query keeps its modifiers.")] = False,
) -> None:
    """Write queries in another tool's format."""
    from gnce.cli.conversion import Conversion

    conversion = Conversion(to, output, workdir)
    if queries:
        conversion.write(conversion.given_queries(queries, counts, read_prefixes(prefixes), rows))
    else:
        conversion.write(conversion.own_queries())


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python would see it only once a kernel returns, which may be hours away."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL) if is_main else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)
