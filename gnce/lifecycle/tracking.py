"""Record each model that goes live in MLflow: its settings, its scores, and itself as a pyfunc."""

import logging
import os
import sys
from contextlib import redirect_stdout
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Any

from gnce.config.overrides import merge_overrides
from gnce.config.settings import Settings
from gnce.errors import require_extras
from gnce.storage.manifest import Manifest
from gnce.storage.workdir import Workdir, manifest_of

_log = logging.getLogger(__name__)

_REQUIREMENTS = ("google-re2", "numba", "numpy", "pandas", "safetensors", "zstandard")


def check_tracking(settings: Settings) -> None:
    """Refuse at the start a run that is to be tracked, if MLflow is not installed."""
    if settings.mlflow.experiment:
        require_extras("mlflow")


def track_live_model(workdir: Workdir, settings: Settings) -> None:
    """Log the live model unless that is done already. A failure is only a warning, and the next run tries again."""
    version, experiment = workdir.live_version(), settings.mlflow.experiment
    if not experiment or version is None or [experiment, version] in workdir.state.tracked:
        return
    try:
        with redirect_stdout(sys.stderr):
            uri = _log_model(workdir, manifest_of(workdir, version), experiment)
    except Exception as error:  # MLflow's stores and clients each have their own kinds.
        _log.warning(f"MLflow did not take model {version}: {str(error)[:300]}. The next run tries again.")
        return
    workdir.state.tracked.append([experiment, version])
    workdir.save()
    _log.info(f"Model {version} is in MLflow as {uri}")


def _signature() -> Any:
    """Return the model's input and output schema, without which Unity Catalog refuses a model."""
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, DataType, Schema
    from mlflow.types.schema import Array

    outputs = [ColSpec(DataType.double, name) for name in ("value", "low", "high", "upper_bound")]
    outputs += [ColSpec(DataType.boolean, "exact")]
    outputs += [ColSpec(Array(DataType.string), name) for name in ("unknown_terms", "left_out")]
    outputs += [ColSpec(DataType.double, "lower_bound")]
    signature = ModelSignature(Schema([ColSpec(DataType.string, "query")]), Schema(outputs))
    # This tells MLflow that the model checks its own input. It would otherwise refuse a plain list of queries.
    signature._is_signature_from_type_hint = True  # noqa: SLF001
    return signature


def _log_model(workdir: Workdir, manifest: Manifest, experiment: str) -> str:
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    import mlflow
    import mlflow.pyfunc

    experiment_id, origin = mlflow.set_experiment(experiment).experiment_id, manifest.origin
    tags = {"gnce.workdir": str(workdir.store), "gnce.version": manifest.version, "gnce.origin": origin}
    name = f"model {manifest.version}"
    with mlflow.start_run(experiment_id=experiment_id, run_name=name, tags=tags, nested=bool(mlflow.active_run())):
        mlflow.log_params(merge_overrides(manifest.settings))
        scores = {f"{shape}/{key}": value for shape, row in manifest.scores.items() for key, value in row.items()}
        metrics = scores | {key: getattr(manifest.graph, key) for key in ("triples", "nodes", "predicates")}
        mlflow.log_metrics({key: value for key, value in metrics.items() if value is not None})
        logged = mlflow.pyfunc.log_model(
            name="model",
            loader_module="gnce.estimator.pyfunc",
            data_path=str(workdir.published_model()),
            code_paths=[str(Path(__file__).parents[1])],  # gnce is in no package index.
            pip_requirements=[f"{package}=={installed_version(package)}" for package in _REQUIREMENTS],
            signature=_signature(),
        )
    return str(logged.model_uri)
