"""A work directory's published models."""

from datetime import UTC, datetime
from typing import Any

from gnce.errors import GnceError
from gnce.storage.documents import parse_document
from gnce.storage.manifest import FORMAT_VERSION, MANIFEST, Manifest
from gnce.storage.workdir import Workdir, model_folder


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def published_versions(workdir: Workdir) -> list[int]:
    versions = [int(name) for name in workdir.store.names("models") if name.isdigit()]
    # On S3, a run that is killed while it publishes leaves a folder with no manifest.
    return [version for version in versions if MANIFEST in workdir.store.names(model_folder(version))]


def manifest_of(workdir: Workdir, version: int) -> Manifest:
    """Without fetching or checking the model's other files."""
    name = f"{model_folder(version)}/{MANIFEST}"
    where = f"{workdir.store}/{name}"
    return Manifest.from_json(parse_document(workdir.store.read(name) or b"", where, FORMAT_VERSION), where)


def describe_versions(workdir: Workdir) -> list[dict[str, Any]]:
    live, manifests = workdir.live_version(), {n: manifest_of(workdir, n) for n in published_versions(workdir)}
    return [
        {
            "version": version,
            "live": version == live,
            "created": manifest.created,
            "origin": manifest.origin,
            "parent": manifest.parent,
            "preset": manifest.preset,
            "triples": manifest.graph.triples,
            "scores": manifest.scores["all"],
        }
        for version, manifest in manifests.items()
    ]


def rollback_target(workdir: Workdir, version: int | None) -> int:
    versions, live = published_versions(workdir), workdir.live_version() or 0
    if version is None:
        parent = manifest_of(workdir, live).parent if live in versions else None
        version = parent if parent in versions else max((n for n in versions if n < live), default=None)
        if version is None:
            raise GnceError(f"{workdir.store} has no model before the live one. `gnce versions` lists them.")
    if version not in versions:
        raise GnceError(f"{workdir.store} has no model {version}. Give one of: {', '.join(map(str, versions))}.")
    return version
