"""Files and folders at a local path or a URI, and the format versions that they carry."""

import getpass
import json
import os
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from gnce.errors import GnceError, require_extras

Location = str | os.PathLike[str]
PARTIAL = ".gnce-partial"
VOLUMES = "/Volumes/"


def cache_folder(name: str) -> Path:
    """A writable folder for things that can be made again."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    folder = Path(os.environ.get("GNCE_CACHE") or Path(user_cache, "gnce"), name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except OSError:
        pass
    # Executors often have no home. Cached kernels are code, so nobody else may own their folder.
    private = Path(tempfile.gettempdir(), f"gnce-cache-{_user()}")
    private.mkdir(mode=0o700, exist_ok=True)
    if hasattr(os, "getuid") and private.stat().st_uid != os.getuid():
        private = Path(tempfile.mkdtemp(prefix="gnce-cache-"))
    (private / name).mkdir(parents=True, exist_ok=True)
    return private / name


def _user() -> str:
    return str(os.getuid()) if hasattr(os, "getuid") else getpass.getuser()


def local_path(location: Location) -> Path | None:
    """The absolute path that a location names, or None where it is on another file system."""
    text = os.fspath(location)
    if text.startswith("file:"):
        return Path(url2pathname(urlparse(text).path))
    if text.startswith(f"dbfs:{VOLUMES}"):
        return Path(text.removeprefix("dbfs:"))
    if "://" in text or text.startswith("dbfs:"):
        return None
    return Path(text).expanduser().absolute()


def is_volume(path: Location) -> bool:
    """A Databricks Volume looks like a folder, but has no locks, links, appends or random writes."""
    return "DATABRICKS_RUNTIME_VERSION" in os.environ and os.fspath(path).startswith(VOLUMES)


def is_on_s3(location: Location) -> bool:
    return os.fspath(location).startswith(("s3://", "s3a://"))


def s3_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


def s3_region() -> str | None:
    return os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")


def parse_document(text: str | bytes, where: object, newest_format: int) -> dict[str, Any]:
    """Parse one of gnce's JSON files, refusing a format from a later release."""
    try:
        document = json.loads(text)
        version = int(document["format_version"])
    except (ValueError, TypeError, KeyError) as error:
        raise GnceError(
            f"{where} is damaged: it must be a JSON object with a format_version. Restore it from a copy."
        ) from error
    if version > newest_format:
        raise GnceError(
            f"{where} has format version {version}, but this gnce reads up to {newest_format}. Upgrade gnce."
        )
    return dict(document)


def link_or_copy(source: Location, target: Location) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


class Store:
    """A folder in which a file or subfolder appears whole or not at all."""

    is_local = True

    def __init__(self, root: Path) -> None:
        self.root = root

    def __str__(self) -> str:
        return str(self.root)

    def uri(self, name: str) -> str:
        """The location as Spark reads it. Hadoop paths are not percent-encoded."""
        return f"file:{self.root / name}"

    def read(self, name: str) -> bytes | None:
        try:
            return (self.root / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, document: dict[str, Any]) -> None:
        self.write_text(name, json.dumps(document, indent=2))

    def write_text(self, name: str, text: str) -> None:
        target = self.root / name
        partial = self._partial(target)
        with partial.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)

    def names(self, folder: str) -> list[str]:
        path = self.root / folder
        return sorted(child.name for child in path.iterdir()) if path.is_dir() else []

    def put(self, source: Path, name: str) -> None:
        """Bring a local folder in, replacing any of that name. Its files may be linked, and so must never change."""
        target = self.root / name
        partial = self._partial(target)
        try:
            shutil.copytree(source, partial, copy_function=link_or_copy)
            partial.chmod(target.parent.stat().st_mode)
            self.remove(name)
            partial.rename(target)
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def put_file(self, source: Path, name: str) -> None:
        """Make a local file readable under a name, for as long as it stays where it is."""
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).symlink_to(source)

    def fetch(self, name: str) -> Path:
        """A local path that holds the folder."""
        return self.root / name

    def remove(self, name: str) -> None:
        path = self.root / name
        path.unlink() if path.is_file() else shutil.rmtree(path, ignore_errors=True)

    @staticmethod
    def _partial(target: Path) -> Path:
        target.parent.mkdir(parents=True, exist_ok=True)
        return target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")


def open_store(location: Location) -> Store:
    path = local_path(location)
    if path is not None and not is_volume(path):
        return Store(path)
    if path is None and "://" not in os.fspath(location):
        raise GnceError(f"{location} is neither a path nor a URI such as s3://bucket/work. Give one of those.")
    require_extras("s3")
    from gnce.remote_storage import RemoteStore

    return RemoteStore(os.fspath(path or location))
