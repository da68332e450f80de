"""Turns endpoints, dumps, streams and archives into local files, before they are read."""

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
from gnce.ingest.sources import Source, condensed_notices, files_in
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
    """Return the folder of one download. It outlives a failed run, so that the next one can resume."""
    return resources.store.root / DOWNLOADS / hashlib.sha256(" ".join(key).encode()).hexdigest()[:16]


def _from_endpoint(resources: _Resources, url: str, settings: Settings) -> Iterator[Source]:
    """Download the chosen named graphs together, and the default graph apart, since the protocol has no name for it."""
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
    with file.open("rb") as content, condensed_notices({str(file): name}):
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
    """Replace each URL and stream by a local copy. All of it is fetched, since nothing less tells if it has changed."""
    fetchers, local = {"url": _from_url, "stream": _from_stream}, list[Source]()
    for source in sources:
        local += fetchers[source.kind](resources, source.name, settings) if source.kind in fetchers else [source]
    return local


def _members(
    resources: _Resources, archive: Source, settings: IngestSettings, unpacker: Unpacker, depth: int
) -> list[Source]:
    """Unpack an archive and those nested in it, and return their graph files."""
    folder, members = resources.temporary_folder() / PurePosixPath(archive.location).name, list[Source]()
    with condensed_notices({str(folder): archive.name, archive.location: archive.name}):
        unpacker.unpack(archive.location, folder, depth)
        with suppress(MissingGraphError):
            members = files_in(str(folder), settings)
    files = list[Source]()
    for member in members:
        named = replace(member, name=archive.name + member.name.removeprefix(str(folder)), copy=member.name)
        files += _members(resources, named, settings, unpacker, depth + 1) if named.kind == "archive" else [named]
    return files


def unpacked(resources: _Resources, sources: Sequence[Source], settings: IngestSettings) -> Iterator[list[Source]]:
    """Yield a list for each source: an archive's graph files, or else the source itself."""
    for source in sources:
        if source.kind != "archive":
            yield [source]
        elif members := _members(resources, source, settings, Unpacker(source.name, source.size), depth=1):
            yield members
        else:
            raise GnceError(f"There is no graph file in the archive {source.name}. Check that it is the one you meant.")
