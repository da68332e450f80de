"""The baselines by name, and what the work directory keeps of those that need preparing."""

import importlib
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from gnce.config.baselines import Options
from gnce.errors import GnceError, require_extras
from gnce.estimator.estimator import Estimator
from gnce.evaluation.baselines.base import Baseline, Examples, NamedArrays
from gnce.execute.graph import Graph
from gnce.storage.records import parse_document
from gnce.storage.workdir import Workdir

FORMAT_VERSION = 1
FOLDER = "baselines"
_MANIFEST, _ARRAYS = "manifest.json", "arrays.safetensors"
_CLASSES = {
    "wanderjoin": "wanderjoin.WanderJoin",
    "impr": "impr.Impr",
    "jsub": "jsub.Jsub",
    "cset": "cset.CharacteristicSets",
    "sumrdf": "sumrdf.matching.SumRdf",
    "lmkg": "lmkg.Lmkg",
    "lss": "lss.Lss",
    "wanderjoin_constant_first": "wanderjoin.ConstantFirstWanderJoin",
    "probe_alone": "formulas.ProbeAlone",
    "independence": "formulas.Independence",
    "constants": "constants.Constants",
    "exact_count": "formulas.ExactCount",
}
BASELINES = tuple(_CLASSES)
_LEARNED, _BESIDE_THE_MODEL = ("lmkg", "lss"), ("wanderjoin_constant_first", "probe_alone")


class PreparedBaseline(NamedTuple):
    baseline: Baseline
    seconds: float
    """The time that its own preparation took, even if that was in an earlier run."""


def baseline_class(name: str) -> Any:
    if name not in _CLASSES:
        raise GnceError(f"There is no baseline {name!r}. The baselines are: {', '.join(BASELINES)}.")
    if name in _LEARNED:
        require_extras("train")
    module, _, kind = _CLASSES[name].rpartition(".")
    return getattr(importlib.import_module(f"gnce.evaluation.baselines.{module}"), kind)


def open_baseline(
    workdir: Workdir,
    name: str,
    model: Estimator,
    options: Options | None = None,
    examples: Callable[[], Examples] | None = None,
) -> PreparedBaseline:
    """Return a baseline on the work directory's graph, and prepare it unless that was kept.

    With `examples`, the caller holds the directory's lock, and what is prepared is kept. With no `options`, what was
    kept is taken whatever its options were.
    """
    kind, graph, chosen = baseline_class(name), Graph.open(workdir.full_index()), options or Options()
    if name in _BESIDE_THE_MODEL:
        return PreparedBaseline(kind(graph, chosen, model), 0.0)
    state, seconds = NamedArrays(), 0.0
    if kind.prepared_with:
        inputs = list(map(workdir.state.signature, ["index", "label"] if kind.is_learned else ["index"]))
        wanted = {"inputs": inputs} | ({key: getattr(chosen, key) for key in kind.prepared_with} if options else {})
        if kind.is_learned and not workdir.state.are_labels_current:
            wanted["is_counted_anew"] = True  # The first release kept weights that it had fitted to the old labels.
        if kept := _read(workdir, name, wanted):
            state, seconds = kept
        elif kind.is_learned and examples is None:
            raise GnceError(
                f"{name} has not been trained on this graph. Run: gnce compare --workdir {workdir.store} --queries FILE"
            )
        else:
            started = time.monotonic()
            state, seconds = kind.prepare(graph, chosen, examples), time.monotonic() - started
            if examples is not None:
                _keep(workdir, name, state, wanted | {"seconds": seconds})
    return PreparedBaseline(kind(graph, chosen, state, model.prefixes), seconds)


def _read(workdir: Workdir, name: str, wanted: dict[str, Any]) -> tuple[NamedArrays, float] | None:
    """Return a kept state and its seconds, or None if it is stale or damaged, since it can be made again."""
    try:
        manifest = parse_document(workdir.store.read(f"{FOLDER}/{name}/{_MANIFEST}") or b"", name, FORMAT_VERSION)
        if all(manifest.get(key) == value for key, value in wanted.items()):
            return load_file(workdir.store.fetch(f"{FOLDER}/{name}") / _ARRAYS), manifest["seconds"]
    except (GnceError, OSError, SafetensorError):
        pass
    return None


def _keep(workdir: Workdir, name: str, state: NamedArrays, manifest: dict[str, Any]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        save_file(state, Path(folder, _ARRAYS))
        Path(folder, _MANIFEST).write_text(json.dumps({"format_version": FORMAT_VERSION, **manifest}))
        workdir.store.put(Path(folder), f"{FOLDER}/{name}")
