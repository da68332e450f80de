"""The short tables with which a run ends."""

from collections.abc import Collection, Iterator, Sequence

from gnce.evaluation.metrics import SHOWN, figure
from gnce.evaluation.tables import aligned
from gnce.storage.facts import EvaluateFacts, IndexFacts, IngestFacts, LabelFacts, PublishFacts, StatisticsFacts
from gnce.storage.state import State
from gnce.storage.workdir import REPORT, Workdir


def _describe_graph(state: State, names: Sequence[str]) -> Iterator[str]:
    if "statistics" in names:
        graph, read = state.facts(StatisticsFacts), state.facts(IngestFacts)
        yield (
            f"{graph.triples:,} triples, {graph.nodes:,} nodes, {graph.predicates:,} predicates; "
            f"{read.rejected:,} lines rejected"
        )
        if read.has_changes:
            yield "The graph is the source with the changes from `gnce update`."
    if "index" in names:
        yield f"Back end: {state.facts(IndexFacts).engine}"
    if "label" in names:
        labels = state.facts(LabelFacts)
        yield f"{labels.uncounted:,} queries uncounted; {labels.audited} labels audited"
        if labels.estimated:
            yield f"{labels.estimated:,} more passed label.work_limit, and a long probe labelled them."


def _describe_scores(state: State) -> str:
    by_shape = state.facts(EvaluateFacts).scores.items()
    rows = [[shape, f"{scores['n']:,}", *(figure(scores[key]) for key in SHOWN)] for shape, scores in by_shape]
    return aligned([["test q-error", "n", *SHOWN], *rows])


def _describe_model(workdir: Workdir) -> Iterator[str]:
    published = workdir.state.facts(PublishFacts)
    yield f"Published model {published.version}: {workdir.store}/{published.folder}"
    yield f"Report: {workdir.store}/{REPORT}"
    if (live := workdir.live_version()) != published.version:
        yield f"The live model is now {live}. `gnce versions` lists them."


def describe_run(workdir: Workdir, names: Sequence[str], ran: Collection[str]) -> str:
    state, records = workdir.state, workdir.state.stages
    times = [[n, f"{records[n].rows:,}", f"{records[n].seconds:.1f}" if n in ran else "skipped"] for n in names]
    sections = [aligned([["stage", "rows", "seconds"], *times]), "\n".join(_describe_graph(state, names))]
    if "evaluate" in names:
        sections.append(_describe_scores(state))
    if "publish" in names:
        sections.append("\n".join(_describe_model(workdir)))
    return "\n" + "\n\n".join(filter(None, sections))
