"""A model on disk: a manifest, weights and mapped arrays. It is complete in itself and holds no pickle."""

import hashlib
import json
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file

from gnce.errors import GnceError
from gnce.estimator.answering import Model
from gnce.estimator.architecture import Architecture
from gnce.estimator.evidence import graph_files, map_evidence
from gnce.estimator.features import KINDS
from gnce.estimator.forward import assemble_network
from gnce.graph.arrays import array_files, frozen, map_arrays
from gnce.graph.compiling import Array
from gnce.storage.documents import parse_document
from gnce.storage.workdir import MANIFEST

FORMAT_VERSION = 1
WEIGHTS = "weights.safetensors"
_FIX = "Copy the model again, or publish a new one."


class Vectors(NamedTuple):
    rows: Array
    """int32: each term's row in `table`."""
    table: Array
    """float32: the vectors as the network's first layer gets them."""


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    """Complete a manifest with the format version and the checksums, unless it has those of the files."""
    names = [*graph_files(manifest["preset"]), *array_files(Vectors), WEIGHTS]
    files = manifest.get("files") or {name: _describe_file(folder / name) for name in names}
    document = {"format_version": FORMAT_VERSION, **manifest, "files": files}
    document["checksum"] = _manifest_checksum(document)
    (folder / MANIFEST).write_text(json.dumps(document, indent=2), encoding="utf-8")


def read_manifest(folder: Path, verify: bool = True) -> dict[str, Any]:
    """Check the manifest and each file's size and, with `verify`, each file's content."""
    try:
        manifest = parse_document((folder / MANIFEST).read_bytes(), folder / MANIFEST, FORMAT_VERSION)
        if manifest.get("checksum") != _manifest_checksum(manifest):
            raise GnceError(f"{folder / MANIFEST} is damaged: it does not match its checksum. {_FIX}")
        for name, expected in manifest["files"].items():
            path = folder / name
            if path.stat().st_size != expected["bytes"] or (verify and _describe_file(path) != expected):
                raise GnceError(f"{path} is damaged: it does not match the manifest's size and checksum. {_FIX}")
    except OSError as error:
        raise GnceError(f"The model is incomplete: {error.filename}: {error.strerror}. {_FIX}") from None
    return manifest


def open_model(folder: Path, manifest: dict[str, Any], budget: int | None = None) -> Model:
    try:
        weights = load_file(folder / WEIGHTS)
    except SafetensorError as error:
        raise GnceError(f"{folder / WEIGHTS} is damaged ({error}). {_FIX}") from None
    return Model(
        map_evidence(folder, manifest["preset"], budget or manifest["probe_budget"]),
        assemble_network(Architecture(**manifest["architecture"]), weights, *map_arrays(Vectors, folder)),
        frozen(np.array([manifest["interval_widths"][kind] for kind in KINDS], np.float64)),
    )


def _manifest_checksum(manifest: dict[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _describe_file(path: Path) -> dict[str, int]:
    checksum = size = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum, size = zlib.crc32(block, checksum), size + len(block)
    return {"bytes": size, "crc32": checksum}
