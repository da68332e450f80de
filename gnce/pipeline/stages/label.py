"""Each query's exact count, or why there is none, to the table `labels`."""

from pyspark.sql import functions as F

from gnce.pipeline.audit import audit_labels
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.stages.statistics import graph_frame


def _run(context: Context) -> Result:
    settings, tables = context.settings.label, context.tables
    queries = tables.read("queries")
    tables.write("labels", context.engine.count(queries.repartition(context.partitions), settings.work_limit))
    labels = tables.read("labels")
    rows, uncounted = labels.select(F.count("*"), F.count("reason")).collect()[0]
    if uncounted:
        context.progress.say(f"warning: {uncounted:,} of {rows:,} queries passed label.work_limit and have no count")
    context.progress.detail("auditing with GraphFrames")
    graph = graph_frame(tables.read("terms"), tables.read("edges"))
    audited = audit_labels(graph, context.engine.most_solutions, queries.join(labels, "id"), settings.audit)
    return Result(
        rows,
        {"uncounted": uncounted, "audited": audited, "graph": context.workdir.state["stages"]["ingest"]["signature"]},
    )


STAGE = Stage(
    "label",
    _run,
    needs=("sample", "index"),
    tables=("labels",),
    depends_on=lambda context: context.settings.label,
)
