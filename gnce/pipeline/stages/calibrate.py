"""The stage `calibrate`: assemble the candidate model, and size its intervals on queries that training never saw."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from safetensors.numpy import save

from gnce.config.settings import Settings
from gnce.config.version import VERSION
from gnce.estimator.answering import FeatureTable, errors_in_spreads
from gnce.estimator.features import DENSE, KINDS
from gnce.estimator.graph_view import view_of
from gnce.estimator.intervals import MIN_EXAMPLES_PER_KIND, calibrate
from gnce.estimator.model import Model
from gnce.estimator.model_directory import WEIGHTS, WHOLE_WEIGHTS, read_weights, write_manifest
from gnce.estimator.presets import preset_named
from gnce.estimator.vectors import save_vectors
from gnce.estimator.whole_model import WholeQueryModel
from gnce.numeric import Array
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.stages.featurize import feature_table
from gnce.pipeline.stages.publish import CANDIDATE, describe_graph, originals_of, table_versions
from gnce.pipeline.summarizing.source import GraphOfModel
from gnce.pipeline.whole_queries import whole_example_files
from gnce.storage.facts import CalibrateFacts, TrainFacts
from gnce.storage.local import link_or_copy
from gnce.storage.manifest import Architecture, Manifest, WorkIntervals
from gnce.storage.parquet import first_rows, flat_patterns
from gnce.storage.workdir import now
from gnce.training.whole_calibration import CALIBRATING_SPLITS, calibrated
from gnce.training.whole_examples import read_whole_examples

_MAX_EXAMPLES = 100_000
"""More examples give more precise widths, and take more of the driver's time and memory."""
_WORK_BUDGETS = tuple(1 << bits for bits in (14, 15, 16, 17, 18, 20, 22))
"""The budgets, in units of work, that get widths of their own. Each one more costs another pass over the queries."""
_TOTAL_WORK_A_BUDGET = 1 << 31
"""The units of work for all queries under one budget, a few seconds. More calibrate large budgets on more queries."""
_SETTINGS_OF_ONE_RUN = {"spark", "ray", "endpoint", "mlflow", "compare", "finetune", "update"}
"""The sections of the settings that do not describe a model, and stay out of its manifest."""


def _errors(model: Model, queries: pa.Table, features: FeatureTable) -> Array:
    """Return each query's conformal score: the error of its estimate's logarithm, over the predicted spread."""
    log_counts = np.array(queries["log_count"])
    return errors_in_spreads(
        model.arrays, model.graph.statistics, *flat_patterns(queries["patterns"]), features, log_counts
    )


def _interval_widths(model: Model, examples: pa.Table) -> dict[str, float]:
    features = feature_table(examples, len(flat_patterns(examples["patterns"])[0]))
    return calibrate(_errors(model, examples, features), features.kind)


def _work_intervals(model: Model, queries: pa.Table) -> WorkIntervals:
    """Size the intervals for each budget, by probing again. A query that one budget counts exactly skips the larger."""
    view, widths = view_of(model.graph, model.budget), {}
    for work in _WORK_BUDGETS:
        queries = queries.slice(0, _TOTAL_WORK_A_BUDGET // work)
        budget = model.budget._replace(work=work)
        features = model.preset.kernels.featurize_each(
            view._replace(budget=budget), *flat_patterns(queries["patterns"])
        )
        is_left = ~features.is_settled
        if is_left.sum() < MIN_EXAMPLES_PER_KIND:
            break
        widths[str(work)] = calibrate(_errors(model, queries, features)[is_left], features.kind[is_left])
        queries = queries.filter(is_left)
    return WorkIntervals(interval_widths=widths)


def _whole_query_model(resources: Resources, preset: str, weights: Path) -> WholeQueryModel:
    """Return the calibrated model for whole queries. Training may have left no network for them."""
    trained = read_weights(weights, WHOLE_WEIGHTS) if (weights / WHOLE_WEIGHTS).exists() else None
    examples = read_whole_examples(whole_example_files(resources), CALIBRATING_SPLITS)
    return calibrated(preset_named(preset).has_summary, trained, examples)


@dataclass(frozen=True)
class CalibrateStage(Stage):
    name, needs = "calibrate", ("train", "featurize", "embed", "index")

    settings: Settings
    """All of the run's settings, since the manifest records them."""

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(settings)

    def depends_on(self, resources: Resources) -> object:
        return self.settings.query.prefixes or None

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        trained = resources.state.facts(TrainFacts)
        weights, examples = resources.store.fetch(trained.folder), resources.tables.files("examples")
        whole = _whole_query_model(resources, self.settings.preset, weights)
        folder, rows = self.assemble(resources, weights, examples, trained.architecture, whole)
        resources.store.put(folder, CANDIDATE, originals_of(resources.workdir, folder))
        shutil.rmtree(folder)
        return Result(rows, CalibrateFacts(folder=CANDIDATE))

    def assemble(
        self,
        resources: Resources,
        weights: Path,
        example_files: Sequence[str],
        architecture: Architecture,
        whole: WholeQueryModel,
    ) -> tuple[Path, int]:
        """Write a calibrated model to a local folder. Return that, and how many examples sized its intervals."""
        folder = self._gather_files(resources, weights)
        manifest = Manifest(
            gnce_version=VERSION,
            preset=self.settings.preset,
            probe_budget=self.settings.probe.budget,
            architecture=architecture,
            interval_widths=dict.fromkeys(KINDS, 0.0),
            created=now(),
            graph=describe_graph(resources.state),
            tables=table_versions(resources.state),
            settings=self.settings.model_dump(exclude=_SETTINGS_OF_ONE_RUN),
            whole_queries=whole.save(folder),
        )
        model, split = Model(folder, manifest), pc.field("split")
        # No weight is fitted on dense queries, so those of training calibrate too.
        is_unseen = (split == "calibration") | ((pc.field("kind") == DENSE) & (split != "test"))
        rows = first_rows(example_files, is_unseen & ~pc.field("is_settled"), _MAX_EXAMPLES)
        manifest.interval_widths = _interval_widths(model, rows)
        if model.preset.probes:
            is_wanted = (split == "calibration") & ~pc.field("is_open")
            queries = first_rows(example_files, is_wanted, _MAX_EXAMPLES, ["id", "patterns", "log_count"])
            manifest.work_intervals = _work_intervals(model, queries)
        write_manifest(folder, manifest)
        return folder, len(rows)

    def _gather_files(self, resources: Resources, weights: Path) -> Path:
        preset, graph = preset_named(self.settings.preset), GraphOfModel.from_settings(self.settings)
        folder, source = resources.temporary_folder(), graph.fetch(resources)
        for name in preset.graph_files(source):
            link_or_copy(source / name, folder / name)
        precision = np.float16 if preset.has_summary else np.float32
        (folder / WEIGHTS).write_bytes(
            save({name: own.astype(precision) for name, own in read_weights(weights).items()})
        )
        save_vectors(folder, graph.vectors(resources, self.settings, folder / WEIGHTS))
        return folder
