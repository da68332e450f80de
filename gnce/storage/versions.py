"""A work directory's published models."""

from datetime import UTC, datetime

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
