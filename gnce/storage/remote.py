"""A work directory on S3, on Google Cloud Storage or in a Databricks Volume. Other file systems are only read."""

import functools
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs

from gnce.errors import GnceError
from gnce.storage.checksums import is_intact, record_checksums
from gnce.storage.file_locks import in_turn
from gnce.storage.local import PARTIAL, SCRATCH, Store, link_or_copy, partial_name, written_atomically
from gnce.storage.locations import cache_folder, check_writable_scheme, is_on_s3, s3_endpoint, s3_region
from gnce.storage.manifest import MANIFEST

_LAST = MANIFEST
"""The file to upload last. A folder arrives file by file, and a model that has this file counts as complete."""
_COPIES_KEPT = 2
"""The local copies kept of each kind of folder. More spare a download after a rollback, and take more disk."""
_BLOCK = 1 << 23
"""The bytes copied at once. More need fewer calls, and more memory."""
_FILES = "files"
"""The subfolder of a local copy that holds its files. Their checksums lie beside it."""
_PARALLEL_REQUESTS = 8
"""Deletions in flight. More empty a large folder sooner, and load the server more."""
_MAX_MOVED_BYTES = 5 << 30  # S3 copies no larger object in one request, and Arrow moves one by copying it.
MAX_FILE_BYTES = 90 << 30
"""Arrow uploads in parts of 10 MiB, of which S3 takes 10,000."""
_S3_SETTINGS = (
    "PROFILE ACCESS_KEY_ID SECRET_ACCESS_KEY SESSION_TOKEN REGION DEFAULT_REGION ENDPOINT_URL ENDPOINT_URL_S3"
)
_S3_VARIABLES = [f"AWS_{name}" for name in (*_S3_SETTINGS.split(), "EC2_METADATA_DISABLED")]


def own_credentials() -> dict[str, str]:
    """Return this process's environment variables for S3, which Spark also passes to Hadoop's client on executors."""
    return {name: os.environ[name] for name in _S3_VARIABLES if name in os.environ}


def adopt_credentials(credentials: Mapping[str, str]) -> None:
    """Take over the driver's `own_credentials` in this process."""
    if any(os.environ.get(name) != value for name, value in credentials.items()):
        os.environ.update(credentials)
        _s3.cache_clear()


@functools.cache
def _s3(endpoint: str | None, region: str | None, bucket: str) -> fs.FileSystem:
    # With no region, the client would ask the cloud metadata address for one.
    region = region or ("us-east-1" if endpoint else fs.resolve_s3_region(bucket))
    # Writes in the background would queue all of a large upload in memory.
    return fs.S3FileSystem(endpoint_override=endpoint, region=region, background_writes=False)


def open_filesystem(location: str) -> tuple[fs.FileSystem, str]:
    """Return the file system of a URI or an absolute path, and the path within it."""
    if "://" not in location:
        return fs.LocalFileSystem(), location
    if is_on_s3(location):
        path = location.partition("://")[2]
        return _s3(s3_endpoint(), s3_region(), path.partition("/")[0]), path
    return fs.FileSystem.from_uri(location)


def _hides_folders(location: str) -> bool:
    """Whether it is on Google's storage. There Arrow sees only folders that have a marker, and a write makes none."""
    return location.startswith(("gs://", "gcs://"))


def list_folder(files: fs.FileSystem, selector: fs.FileSelector, location: str) -> list[fs.FileInfo]:
    """List what the selector selects, even folders with no marker. `files` is the file system of `location`."""
    if not _hides_folders(location):
        return list(files.get_file_info(selector))
    base, found = selector.base_dir.rstrip("/"), dict[str, fs.FileInfo]()
    for entry in files.get_file_info(fs.FileSelector(base, selector.allow_not_found, recursive=True)):
        path = entry.path
        found[path] = entry
        while len(path := path.rpartition("/")[0]) > len(base):
            found.setdefault(path, fs.FileInfo(path, fs.FileType.Directory))
    return [entry for path, entry in found.items() if selector.recursive or path.rpartition("/")[0] == base]


class RemoteStore(Store):
    """A store on a remote file system, where files but not folders appear atomically.

    `root` is a local folder, for logs and for copies of what was fetched.
    """

    is_local = False
    lease_check: Callable[[], None] | None = None

    def __init__(self, location: str) -> None:
        self._location = location.rstrip("/")
        try:
            self._files, self._base = open_filesystem(self._location)
            bucket = self._base.partition("/")[0]
            if is_on_s3(location) and self._files.get_file_info(bucket).type == fs.FileType.NotFound:
                raise OSError("there is no such bucket")
        except (OSError, pa.ArrowException) as error:
            raise GnceError(f"{location} cannot be opened: {error}. Check the URI and your credentials.") from None
        super().__init__(cache_folder(f"remote/{_digest([self._location, s3_endpoint()])}"))

    def __str__(self) -> str:
        return self._location

    def fence(self) -> None:
        check_writable_scheme(self._location)
        if self.lease_check:
            self.lease_check()

    def unfenced(self) -> "RemoteStore":
        """Return the same store without the check of the lease, for writing the lease itself and the logs."""
        return RemoteStore(self._location)

    def uri(self, name: str) -> str:
        return f"s3a://{self._path(name)}" if is_on_s3(self._location) else f"{self._location}/{name}"

    def read(self, name: str) -> bytes | None:
        try:
            with self._files.open_input_stream(self._path(name), compression=None) as file:
                return bytes(file.read())
        except FileNotFoundError:
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        return _open_on_executor, (self._location, own_credentials() if is_on_s3(self._location) else {})

    def write_bytes(self, name: str, content: bytes | memoryview) -> None:
        with self._create(name, len(content)) as file:
            file.write(content)

    def names(self, folder: str) -> list[str]:
        return [entry.base_name for entry in self._list(folder)]

    def modified(self, folder: str) -> dict[str, float]:
        """Return when each file of the folder was written, by the server's clock."""
        return {entry.base_name: entry.mtime_ns / 1e9 for entry in self._whole_files(folder)}

    def move(self, name: str, new_name: str) -> None:
        self._files.move(self._path(name), self._place(new_name))

    def put(self, source: Path, name: str, originals: Mapping[str, str] | None = None) -> None:
        self.remove(name)
        for file in sorted(source.iterdir(), key=lambda file: file.name == _LAST):
            if originals and file.name in originals:
                original = self._path(f"{originals[file.name]}/{file.name}")
                self._files.copy_file(original, self._place(f"{name}/{file.name}"))
            else:
                self.put_file(file, f"{name}/{file.name}")
        # Keep a copy, to spare a download. It replaces any of the same name, size and time, which may be stale.
        copy = self._copy_of(name, self._whole_files(name))
        with self._keeping(copy) as partial:
            shutil.copytree(source, partial, copy_function=link_or_copy, dirs_exist_ok=True)

    def put_file(self, source: Path, name: str) -> None:
        with source.open("rb") as file, self._create(name, source.stat().st_size) as target:
            shutil.copyfileobj(file, target, _BLOCK)

    def fetch(self, name: str) -> Path:
        """Return a local copy of the folder. One process of a machine downloads it, again if it is damaged."""
        entries = self._whole_files(name)
        copy, files = self._copy_of(name, entries), [f"{_FILES}/{entry.base_name}" for entry in entries]
        if not is_intact(copy, files):
            with in_turn(self.root / "fetching.lock"):
                if not is_intact(copy, files, reads_all=True):
                    self._download(entries, copy)
        return copy / _FILES

    def _download(self, entries: list[fs.FileInfo], copy: Path) -> None:
        with self._keeping(copy) as partial:
            for entry in entries:
                source = self._files.open_input_stream(entry.path, compression=None)
                with source, (partial / entry.base_name).open("wb") as target:
                    shutil.copyfileobj(source, target, _BLOCK)

    @contextmanager
    def _keeping(self, copy: Path) -> Iterator[Path]:
        """Yield a folder to fill, which then replaces the local copy. The oldest copies of its kind are removed."""
        with written_atomically(copy, race_ok=True) as partial:
            partial.mkdir(mode=0o700)
            (partial / _FILES).mkdir()
            yield partial / _FILES
            record_checksums(partial)
        copies = [path for path in copy.parent.iterdir() if not path.name.endswith(PARTIAL)]
        for older in sorted(copies, key=os.path.getmtime)[:-_COPIES_KEPT]:
            shutil.rmtree(older, ignore_errors=True)

    def remove(self, name: str) -> None:
        entry = self._files.get_file_info(self._path(name))
        if _hides_folders(self._location) and not entry.is_file:
            self._remove_by_prefix(name)
        elif entry.type != fs.FileType.NotFound:
            self.fence()
            (self._files.delete_file if entry.is_file else self._files.delete_dir)(entry.path)

    def _remove_by_prefix(self, folder: str) -> None:
        entries = self._list(folder, recursive=True)
        self.fence()
        with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
            list(pool.map(self._files.delete_file, [entry.path for entry in entries if entry.is_file]))
        # Spark and Ray do write markers for folders, which must go too.
        for path in sorted([self._path(folder), *(entry.path for entry in entries if not entry.is_file)], reverse=True):
            if self._files.get_file_info(path).type == fs.FileType.Directory:
                self._files.delete_dir(path)

    @contextmanager
    def _create(self, name: str, size: int = 0) -> Iterator[Any]:
        """Yield a stream to a file that gets its name only once it is complete, since Arrow commits an abandoned
        stream.

        Scratch files skip that rename, since nothing reads one whose writer has failed. So does a file that is too
        large for S3 to move. That can only be a model's, which counts only once its manifest is written.
        """
        if name.startswith(f"{SCRATCH}/") or (size > _MAX_MOVED_BYTES and is_on_s3(self._location)):
            written = name
        else:
            folder, slash, file_name = name.rpartition("/")
            written = folder + slash + partial_name(file_name)
        path = self._place(written)
        try:
            with self._files.open_output_stream(path, compression=None) as file:
                yield file
            if written != name:
                self.move(written, name)
        except BaseException:
            with suppress(OSError):
                self._files.delete_file(path)
            raise

    def _place(self, name: str) -> str:
        """Check the lease, and return the path for a new file."""
        self.fence()
        if isinstance(self._files, fs.LocalFileSystem):
            self._files.create_dir(self._path(name).rpartition("/")[0])
        return self._path(name)

    def _path(self, name: str) -> str:
        return self._base if name in ("", ".") else f"{self._base}/{name}"

    def _list(self, folder: str, recursive: bool = False) -> list[fs.FileInfo]:
        selector = fs.FileSelector(self._path(folder), allow_not_found=True, recursive=recursive)
        return sorted(list_folder(self._files, selector, self._location), key=lambda entry: entry.base_name)

    def _whole_files(self, folder: str) -> list[fs.FileInfo]:
        return [entry for entry in self._list(folder) if entry.is_file and not entry.base_name.endswith(PARTIAL)]

    def _copy_of(self, name: str, entries: list[fs.FileInfo]) -> Path:
        """Return the path of the local copy, which is named after the folder's listing, and so changes with it."""
        listing = [name, *([entry.base_name, entry.size, entry.mtime_ns] for entry in entries)]
        kind = name.split("/")[1] + "-log" if name.startswith("tables/") else name.partition("/")[0] or "model"
        return self.root / "copies" / kind / _digest(listing)


def _open_on_executor(location: str, credentials: Mapping[str, str]) -> RemoteStore:
    adopt_credentials(credentials)
    return RemoteStore(location)


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:20]
