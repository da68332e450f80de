"""The source, and the changes made to it since, to the tables `triples` and `rejects`."""

import uuid
from functools import partial

from pyspark.sql import DataFrame

from gnce.errors import GnceError
from gnce.pipeline.changes import CHANGES, net_changes, still_open, with_changes
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.reading import POSITIONS, read_sources
from gnce.pipeline.sources import content_signature, identify
from gnce.pipeline.tables import latest_version

_REJECTS = "file string, line long, reason string, text string"


def _write_triples(context: Context, triples: DataFrame) -> bool:
    """Returns whether any changes still stand. Once the source agrees with one, the source decides."""
    tables, state = context.tables, context.workdir.state
    if not tables.exists(CHANGES):
        tables.write("triples", triples)
        return False
    changes = net_changes(tables)
    if state.get("source") != context.source_names:
        context.progress.say("This is another source, so the changes from `gnce update` are dropped.")
        changes = changes.limit(0)
    tables.write(CHANGES, still_open(changes, triples))
    tables.write("triples", with_changes(triples, tables.read(CHANGES)))
    return not tables.read(CHANGES).isEmpty()


def describe_triples(context: Context) -> tuple[int, str]:
    signature = content_signature(context.tables.read("triples"), *POSITIONS)
    return int(signature.partition(":")[0]), signature


def _run(context: Context) -> Result:
    tables = context.tables
    with read_sources(context, context.sources, partial(tables.write, "rejects")) as reading:
        if not reading.read:
            chosen = f" in the graphs {graphs}" if (graphs := context.settings.ingest.graphs) else ""
            names = ", ".join(source.name for source in context.sources[:5])
            raise GnceError(
                f"There is no triple in {names}{chosen}: it is empty. Check that it is the graph you meant."
            )
        if not reading.rejected:
            tables.write("rejects", tables.frame([], _REJECTS))
        has_changes = _write_triples(context, reading.triples.drop("file").distinct())
    context.workdir.state["source"] = context.source_names
    rows, signature = describe_triples(context)
    facts = {
        "rejected": reading.rejected,
        "sloppy": reading.sloppy,
        "reading": uuid.uuid4().hex,
        "has_changes": has_changes,
    }
    return Result(rows, facts | {"changes_version": latest_version(context.store, CHANGES)}, signature)


STAGE = Stage(
    "ingest",
    _run,
    tables=("triples", "rejects"),
    depends_on=lambda context: [[identify(context, source) for source in context.sources], context.settings.ingest],
)
