"""A work directory: its layout, its state and its published models."""

from contextlib import suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

from gnce.errors import GnceError
from gnce.storage.facts import IndexFacts
from gnce.storage.local import Store
from gnce.storage.locations import Location
from gnce.storage.manifest import FORMAT_VERSION as MODEL_FORMAT
from gnce.storage.manifest import MANIFEST, Manifest
from gnce.storage.records import parse_document
from gnce.storage.state import FORMAT_VERSION, State
from gnce.storage.stores import open_store

STATE = "workdir.json"
POINTER = "models/current.json"
TESTED, COMPARISON, REPORT = "tested.json", "comparison.json", "report.html"
DOCUMENT_FORMAT = 1
"""The format version of the JSON files other than the state and the manifests."""


class Workdir:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.state = State.from_json(self.read(STATE) or {}, f"{store}/{STATE}")

    @classmethod
    def open(cls, location: Location) -> "Workdir":
        store = open_store(location, to_read=True)
        if store.read(STATE) is None:
            if store.read(MANIFEST) is not None:
                raise GnceError(f"{location} is a model, but this needs a work directory. Give the one that made it.")
            raise GnceError(
                f"{location} is neither a work directory nor a model: it has no {STATE}. "
                f"Check the path, or make one with: gnce run GRAPH --workdir {location}"
            )
        return cls(store)

    def save(self) -> None:
        self.store.write(STATE, self.state.to_json())

    def index(self) -> Path:
        """Return a local folder that holds the graph's index."""
        if self.state.index is None:
            raise GnceError(f"{self.store} has no graph index yet. Run: gnce ingest GRAPH --workdir {self.store}")
        return self.store.fetch(self.state.index)

    def use_index(self, folder: str | None) -> None:
        self.state.index = folder
        self.save()
        self.remove_other_indexes()

    def remove_other_indexes(self) -> None:
        for name in self.store.names("index"):
            if f"index/{name}" != self.state.index:
                self.store.remove(f"index/{name}")

    def full_index(self) -> Path:
        """Like `index`, but refuses an index from the back end join, which has only the terms and their statistics."""
        if self.state.has_run(IndexFacts) and self.state.facts(IndexFacts).engine == "join":
            raise GnceError(
                f"{self.store} was built by the back end join, and has no index to count with. "
                f"Run: gnce stage index --workdir {self.store} --set engine=index"
            )
        return self.index()

    def live_version(self) -> int | None:
        pointer = self.read(POINTER)
        return None if pointer is None else int(pointer["version"])

    def published_model(self) -> Path:
        version = self.live_version()
        if version is None:
            raise GnceError(f"{self.store} has no published model yet. Run: gnce run GRAPH --workdir {self.store}")
        return self.store.fetch(model_folder(version))

    def unused_version(self, after: int) -> int:
        """Return a number for a new model. Each is checked by name, in case a listing leaves a model out."""
        later = count(1 + max(after, self.live_version() or 0))
        return next(version for version in later if self.store.read(f"{model_folder(version)}/{MANIFEST}") is None)

    def point_at(self, version: int) -> None:
        """Make this version the live model."""
        self.write(POINTER, {"version": version})

    def write(self, name: str, document: dict[str, Any]) -> None:
        self.store.write(name, {"format_version": DOCUMENT_FORMAT} | document)

    def read(self, name: str) -> dict[str, Any] | None:
        with suppress(GnceError):  # On S3, Arrow asks for the size first, and truncates a file that is then replaced.
            return self._read_once(name)
        return self._read_once(name)

    def _read_once(self, name: str) -> dict[str, Any] | None:
        text = self.store.read(name)
        return None if text is None else parse_document(text, f"{self.store}/{name}", FORMAT_VERSION)


def model_folder(version: int) -> str:
    return f"models/{version:06d}"


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def published_versions(workdir: Workdir) -> list[int]:
    versions = [int(name) for name in workdir.store.names("models") if name.isdigit()]
    # On S3, a run that is killed while it publishes leaves a folder with no manifest.
    return [version for version in versions if MANIFEST in workdir.store.names(model_folder(version))]


def manifest_of(workdir: Workdir, version: int) -> Manifest:
    """Read a model's manifest, without fetching or checking its other files."""
    name = f"{model_folder(version)}/{MANIFEST}"
    where = f"{workdir.store}/{name}"
    return Manifest.from_json(parse_document(workdir.store.read(name) or b"", where, MODEL_FORMAT), where)


def rollback_target(workdir: Workdir, version: int | None) -> int:
    """Return the version to roll back to. By default, that is the live model's parent, or else the one before it."""
    versions, live = published_versions(workdir), workdir.live_version() or 0
    if version is None:
        parent = manifest_of(workdir, live).parent if live in versions else None
        version = parent if parent in versions else max((n for n in versions if n < live), default=None)
        if version is None:
            raise GnceError(f"{workdir.store} has no model before the live one. `gnce versions` lists them.")
    if version not in versions:
        raise GnceError(f"{workdir.store} has no model {version}. Give one of: {', '.join(map(str, versions))}.")
    return version
