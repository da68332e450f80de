"""A model on disk: a manifest, weights, vectors and the graph's parts. It is complete in itself and holds no pickle."""

import hashlib
import json
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.numpy import load_file

from gnce.errors import GnceError
from gnce.estimator.presets import preset_named
from gnce.estimator.vectors import VECTORS
from gnce.numeric import Array
from gnce.storage.manifest import FORMAT_VERSION, MANIFEST, FileSummary, Manifest
from gnce.storage.records import parse_document

WEIGHTS, WHOLE_WEIGHTS = "weights.safetensors", "whole_queries.safetensors"
_FIX = "Copy the model again, or publish a new one."


def weight_files(manifest: Manifest) -> list[str]:
    return [WEIGHTS, WHOLE_WEIGHTS] if manifest.whole_queries and manifest.whole_queries.has_network else [WEIGHTS]


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Write the manifest with its own checksum, and with those of the model's files unless it lists them already."""
    files = manifest.files or {
        name: _describe_file(folder / name)
        for name in (*preset_named(manifest.preset).graph_files(folder), VECTORS, *weight_files(manifest))
    }
    document = replace(manifest, files=files).to_json()
    document["checksum"] = _manifest_checksum(document)
    (folder / MANIFEST).write_text(json.dumps(document, indent=2), encoding="utf-8")


def read_manifest(folder: Path, verify: bool = True) -> Manifest:
    """Return the manifest, after checking it, each file's size and, with `verify`, each file's content."""
    try:
        document = parse_document((folder / MANIFEST).read_bytes(), folder / MANIFEST, FORMAT_VERSION)
        if document.get("checksum") != _manifest_checksum(document):
            raise GnceError(f"{folder / MANIFEST} is damaged: it does not match its checksum. {_FIX}")
        manifest = Manifest.from_json(document, folder / MANIFEST)
        for name, expected in manifest.files.items():
            path = folder / name
            if path.stat().st_size != expected.bytes or (verify and _describe_file(path) != expected):
                raise GnceError(f"{path} is damaged: it does not match the manifest's size and checksum. {_FIX}")
    except OSError as error:
        raise GnceError(f"The model is incomplete: {error.filename}: {error.strerror}. {_FIX}") from None
    return manifest


def read_weights(folder: Path, name: str = WEIGHTS) -> dict[str, Array]:
    try:
        return load_file(folder / name)
    except SafetensorError as error:
        raise GnceError(f"{folder / name} is damaged ({error}). {_FIX}") from None


def _manifest_checksum(manifest: dict[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _describe_file(path: Path) -> FileSummary:
    checksum = size = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum, size = zlib.crc32(block, checksum), size + len(block)
    return FileSummary(bytes=size, crc32=checksum)
