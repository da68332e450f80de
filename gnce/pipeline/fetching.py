"""Sources that become local files before they are read: endpoints, dumps, streams and archives."""

import hashlib
import shutil
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Protocol

from gnce.config.settings import IngestSettings, Settings
from gnce.errors import GnceError
from gnce.ingest.archives import Unpacker
from gnce.ingest.endpoint.client import ANY_SUBJECT, Endpoint, probe_endpoint
from gnce.ingest.endpoint.download import Downloader, lines_of
from gnce.ingest.endpoint.dumps import fetch_dump
from gnce.ingest.endpoint.literals import equality_rules
from gnce.ingest.formats.ntriples import DEFAULT_GRAPH
from gnce.ingest.listing import STANDARD_INPUT, MissingGraphError, open_stream
from gnce.ingest.preparing import format_of
from gnce.ingest.sources import Source, digested_notices, files_in
from gnce.storage.local import DOWNLOADS, Store


class _Progress(Protocol):
    def stage(self, name: str) -> AbstractContextManager[None]: ...

    def detail(self, text: str) -> None: ...


class _Resources(Protocol):
    """What fetching needs of a pipeline run: room on the disk, and a display of progress."""

    @property
    def store(self) -> Store: ...

    @property
    def progress(self) -> _Progress: ...

    def temporary_folder(self) -> Path: ...


def _folder_for(resources: _Resources, *key: str) -> Path:
    """It outlives a run that fails."""
    return resources.store.root / DOWNLOADS / hashlib.sha256(" ".join(key).encode()).hexdigest()[:16]


def _from_endpoint(resources: _Resources, url: str, settings: Settings) -> Iterator[Source]:
    """The protocol has no name for the default graph, so that is read by itself."""
    chosen = settings.ingest.graphs
    named = [graph for graph in chosen if graph != DEFAULT_GRAPH]
    for graphs in [named] * bool(named) + [[]] * (not chosen or DEFAULT_GRAPH in chosen):
        file, pages = resources.temporary_folder() / "endpoint.nt", _folder_for(resources, url, *graphs)
        with closing(Endpoint(url, settings.endpoint, graphs)) as endpoint:
            digest = Downloader(endpoint, pages, settings.endpoint.page_size, resources.progress.detail).run(file)
            rules = tuple(equality_rules(endpoint, lines_of([file])))
        stamp = [url, digest, *rules]
        yield Source(url, "ntriples", file.stat().st_size, stamp, copy=str(file), equal_literals=rules)


def _as_source(name: str, file: Path, settings: IngestSettings) -> Source:
    with file.open("rb") as content, digested_notices({str(file): name}):
        stamp, kind = [name, hashlib.file_digest(content, "sha256").hexdigest()], format_of(str(file), settings)
    return Source(name, kind or "", file.stat().st_size, stamp, copy=str(file))


def _from_url(resources: _Resources, url: str, settings: Settings) -> list[Source]:
    with resources.progress.stage("download"):
        if probe_endpoint(url, settings.endpoint, ANY_SUBJECT) is not None:
            return list(_from_endpoint(resources, url, settings))
        file = fetch_dump(url, _folder_for(resources, "dump", url), settings.endpoint, resources.progress.detail)
    return [_as_source(url, file, settings.ingest)]


def _from_stream(resources: _Resources, name: str, settings: Settings) -> list[Source]:
    with open_stream(name) as stream, (file := resources.temporary_folder() / "stream").open("wb") as target:
        shutil.copyfileobj(stream, target, 1 << 20)
    return [_as_source("standard input" if name in STANDARD_INPUT else name, file, settings.ingest)]


def fetched(resources: _Resources, sources: Sequence[Source], settings: Settings) -> list[Source]:
    """Each is taken whole, since nothing less can tell whether it has changed."""
    ways = {"url": _from_url, "stream": _from_stream}
    return [
        own
        for source in sources
        for own in (ways[source.kind](resources, source.name, settings) if source.kind in ways else [source])
    ]


def _members(
    resources: _Resources, archive: Source, settings: IngestSettings, unpacker: Unpacker, depth: int
) -> list[Source]:
    folder, members = resources.temporary_folder() / PurePosixPath(archive.location).name, list[Source]()
    with digested_notices({str(folder): archive.name, archive.location: archive.name}):
        unpacker.unpack(archive.location, folder, depth)
        with suppress(MissingGraphError):
            members = files_in(str(folder), settings)
    members = [replace(own, name=archive.name + own.name.removeprefix(str(folder)), copy=own.name) for own in members]
    return [
        own
        for member in members
        for own in (
            _members(resources, member, settings, unpacker, depth + 1) if member.kind == "archive" else [member]
        )
    ]


def unpacked(resources: _Resources, sources: Sequence[Source], settings: IngestSettings) -> Iterator[list[Source]]:
    """For each source, itself or its files."""
    for source in sources:
        if source.kind != "archive":
            yield [source]
        elif members := _members(resources, source, settings, Unpacker(source.name, source.size), depth=1):
            yield members
        else:
            raise GnceError(f"There is no graph file in the archive {source.name}. Check that it is the one you meant.")
