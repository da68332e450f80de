"""A work directory's published models, and the record of what was decided about them."""

from datetime import UTC, datetime
from typing import Any

from gnce.errors import GnceError
from gnce.storage.documents import parse_document
from gnce.storage.workdir import FORMAT_VERSION, MANIFEST, Workdir, model_folder

_DECISIONS = "decisions"


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def published_versions(workdir: Workdir) -> list[int]:
    versions = [int(name) for name in workdir.store.names("models") if name.isdigit()]
    # On S3, a run that is killed while it publishes leaves a folder with no manifest.
    return [version for version in versions if MANIFEST in workdir.store.names(model_folder(version))]


def _document(workdir: Workdir, name: str) -> dict[str, Any]:
    return parse_document(workdir.store.read(name) or b"", f"{workdir.store}/{name}", FORMAT_VERSION)


def manifest_of(workdir: Workdir, version: int) -> dict[str, Any]:
    return _document(workdir, f"{model_folder(version)}/{MANIFEST}")


def describe_versions(workdir: Workdir) -> list[dict[str, Any]]:
    live, manifests = workdir.live_version(), {n: manifest_of(workdir, n) for n in published_versions(workdir)}
    return [
        {
            "version": version,
            "live": version == live,
            "created": manifest["created"],
            "origin": manifest.get("origin", "run"),
            "parent": manifest.get("parent"),
            "preset": manifest["preset"],
            "triples": manifest["graph"]["triples"],
            "scores": manifest["scores"]["all"],
        }
        for version, manifest in manifests.items()
    ]


def _decision_files(workdir: Workdir) -> list[str]:
    return [name for name in workdir.store.names(_DECISIONS) if name.removesuffix(".json").isdigit()]


def next_decision(workdir: Workdir) -> int:
    return 1 + max((int(name.removesuffix(".json")) for name in _decision_files(workdir)), default=0)


def read_decisions(workdir: Workdir) -> list[dict[str, Any]]:
    return [_document(workdir, f"{_DECISIONS}/{name}") for name in _decision_files(workdir)]


def record_decision(workdir: Workdir, command: str, outcome: str, reason: str, **figures: Any) -> dict[str, Any]:
    """The caller holds the directory's lock."""
    number = next_decision(workdir)
    decision = {"format_version": FORMAT_VERSION, "number": number, "time": now(), "command": command}
    decision |= {"outcome": outcome, "reason": reason, "live": workdir.live_version(), **figures}
    workdir.store.write(f"{_DECISIONS}/{number:06d}.json", decision)
    return decision


def rollback_target(workdir: Workdir, version: int | None) -> int:
    versions, live = published_versions(workdir), workdir.live_version() or 0
    if version is None:
        parent = manifest_of(workdir, live).get("parent") if live in versions else None
        version = parent if parent in versions else max((n for n in versions if n < live), default=None)
        if version is None:
            raise GnceError(f"{workdir.store} has no model before the live one. `gnce versions` lists them.")
    if version not in versions:
        raise GnceError(f"{workdir.store} has no model {version}. Give one of: {', '.join(map(str, versions))}.")
    return version
