"""`gnce run`, `ingest` and `stage`: bring the pipeline's stages up to date, and print a summary of the run."""

import importlib
import json
import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from gnce.config.logs import messages_shown
from gnce.config.settings import Settings
from gnce.errors import GnceError
from gnce.evaluation.metrics import SHOWN, figure
from gnce.evaluation.tables import aligned
from gnce.ingest.fetching import fetched
from gnce.ingest.sources import Source, names_of
from gnce.lifecycle.failures import failure_recorded
from gnce.lifecycle.runs import Run, open_run
from gnce.lifecycle.stored_settings import amended, kept_by_run
from gnce.lifecycle.versions import rollback_stands, upgraded
from gnce.pipeline.backends.choice import CHOSEN_BY_SETTING, check_preset
from gnce.pipeline.settings import resolve_settings
from gnce.pipeline.sources import GraphSource, find_sources, spark_needs
from gnce.pipeline.stage import Stage
from gnce.pipeline.stages import STAGE_NAMES
from gnce.pipeline.stages.ingest import IngestStage
from gnce.pipeline.summarizing.source import GraphOfModel
from gnce.pipeline.warming import warming_kernels
from gnce.storage.decisions import record_decision
from gnce.storage.facts import EvaluateFacts, IndexFacts, IngestFacts, LabelFacts, PublishFacts, StatisticsFacts
from gnce.storage.locations import Location
from gnce.storage.state import State
from gnce.storage.stores import open_store
from gnce.storage.workdir import REPORT, Workdir
from gnce.training.launching import check_training_libraries
from gnce.workload.files import read_workload

_log = logging.getLogger(__name__)


@messages_shown()
def run_stages(
    graph: GraphSource | None,
    location: Location,
    overrides: Mapping[str, Any],
    *,
    names: Sequence[str] = STAGE_NAMES,
    spark: SparkSession | None = None,
    force: bool = False,
) -> Workdir:
    """Bring the named stages, which are in order, up to date. Those before them must be up to date already.

    When only a part of the pipeline runs, `overrides` amend all of the work directory's settings. Only the stage
    `ingest` needs the graph. `force` accepts a source that has shrunk, and ends a rollback.
    """
    command = _command_of(names)
    with failure_recorded(location, command), ExitStack() as opened:
        store = open_store(location)
        stored = upgraded(Workdir.open(location) if graph is None else Workdir(store)).state.settings
        changes_settings = resolve_settings(amended(stored, overrides)) != resolve_settings(stored)
        given, overrides = overrides, amended(kept_by_run(stored) if command == "run" else stored, overrides)
        settings = resolve_settings(overrides)
        source_names = None if graph is None or isinstance(graph, DataFrame) else names_of(graph)
        if source_names == []:
            raise GnceError("No graph was given. Name one or more files, a table or an endpoint.")
        sources = [] if graph is None else find_sources(source_names or graph, settings.ingest)

        if {"sample", "evaluate"} <= set(names) and settings.engine != "join":
            opened.enter_context(warming_kernels(settings.preset))
        _check_inputs(names, settings)
        run = opened.enter_context(open_run(store, overrides, spark_needs(spark, sources), command))
        if command == "run":
            _announce_kept(stored, given)
        workdir, previous = run.workdir, run.workdir.live_version()
        ran = {"ingest"} if "ingest" in names and _ingest(run, sources, source_names, force) else set()
        if "publish" in names and rollback_stands(workdir):
            if not (force or changes_settings):
                workdir.save()
                print(f"The graph has not changed, so the rollback to model {previous} stands. --force ends it.")
                return workdir
            workdir.state.stages.pop("publish", None)  # Or the model that was rolled back would count as published.
        _check_earlier_stages(run, names[0])
        workdir.state.settings = overrides  # Only now, so that a refused source does not leave its settings behind.
        workdir.save()
        ran |= _bring_up_to_date(run, [name for name in names if name != "ingest"])
        if "publish" in ran and previous is not None:
            _record_replacement(workdir, command, previous)
        if "publish" in names and (ran or REPORT not in store.names("")):
            run.write_report()
    print(_describe_run(workdir, names, ran))
    return workdir


def _stage_named(name: str, settings: Settings) -> Stage:
    module = importlib.import_module(f"gnce.pipeline.stages.{name}")
    kind: type[Stage] = getattr(module, f"{name.title().replace('_', '')}Stage")
    return kind.from_settings(settings)


def _command_of(names: Sequence[str]) -> str:
    """Return the command under which the history lists a run of these stages."""
    return "run" if len(names) == len(STAGE_NAMES) else "ingest" if "ingest" in names else "stage"


def _announce_kept(stored: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    if unnamed := [f"{key}={json.dumps(value)}" for key, value in kept_by_run(stored).items() if key not in given]:
        _log.info(f"Keeping the directory's {', '.join(unnamed)}.")


def _check_inputs(names: Sequence[str], settings: Settings) -> None:
    """Raise now the errors that can be foreseen, so that they do not wait for the stages before them."""
    for workload in settings.sample.exclude if "sample" in names else []:
        read_workload(workload, settings.query.prefixes)
    if "featurize" in names:
        check_preset(settings.preset, settings.engine, CHOSEN_BY_SETTING)
    if "train" in names:
        check_training_libraries()


def _check_earlier_stages(run: Run, first: str) -> None:
    for earlier in STAGE_NAMES[1 : STAGE_NAMES.index(first)]:
        if not run.runner.is_up_to_date(_stage_named(earlier, run.settings)):
            raise GnceError(
                f"The stage {earlier} must be up to date before {first}. "
                f"Run: gnce stage {earlier} --workdir {run.workdir.store}"
            )


def _ingest(run: Run, sources: Sequence[Source], source_names: list[str] | None, force: bool) -> bool:
    """Bring the stage `ingest` up to date, and return whether the source had to be read."""
    workdir, settings = run.workdir, run.settings
    if any(source.kind == "stream" for source in sources):
        source_names = None
    # Until a model is live, the user may well try one graph, or one way to read it, after another.
    is_same = (source_names, settings.ingest) == (workdir.state.source, resolve_settings(workdir.state.settings).ingest)
    is_checked = not force and (is_same or workdir.live_version() is not None)
    max_shrink = settings.update.max_shrink if is_checked else None
    stage = IngestStage(settings.ingest, fetched(run.resources, sources, settings), source_names, max_shrink)
    has_run = run.runner.bring_up_to_date(stage)
    workdir.state.source = source_names  # The same files may go by another name, such as their folder's.
    return has_run


def _bring_up_to_date(run: Run, names: Sequence[str]) -> set[str]:
    """Run those of the stages that are out of date, and return their names."""
    ran = set()
    for name in names:
        if name == "sample" and "featurize" in names:
            GraphOfModel.from_settings(run.settings).check_limit(run.resources)
        if run.runner.bring_up_to_date(_stage_named(name, run.settings)):
            ran.add(name)
    return ran


def _record_replacement(workdir: Workdir, command: str, previous: int) -> None:
    triples = workdir.state.facts(StatisticsFacts).triples
    reason = f"Model {workdir.live_version()} is published in place of {previous}, with {triples:,} triples."
    record_decision(workdir, command, "published", reason, previous=previous)


def _describe_run(workdir: Workdir, names: Sequence[str], ran: Collection[str]) -> str:
    """Return the short tables with which a run ends: its stages, the graph, the scores and the model."""
    state, records = workdir.state, workdir.state.stages
    times = [[n, f"{records[n].rows:,}", f"{records[n].seconds:.1f}" if n in ran else "skipped"] for n in names]
    sections = [aligned([["stage", "rows", "seconds"], *times]), "\n".join(_describe_graph(state, names))]
    if "evaluate" in names:
        sections.append(_describe_scores(state))
    if "publish" in names:
        sections.append("\n".join(_describe_model(workdir)))
    return "\n" + "\n\n".join(filter(None, sections))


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
