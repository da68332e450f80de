"""Paths and URIs as users write them, and the folder for caches."""

import getpass
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from gnce.errors import GnceError

Location = str | os.PathLike[str]
VOLUMES = "/Volumes/"
_WRITABLE_SCHEMES = ("s3", "s3a", "gs")


def configured_cache() -> Path:
    """Return the cache's root. It may be missing, or read-only as in a container's image."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    return Path(os.environ.get("GNCE_CACHE") or Path(user_cache, "gnce"))


def cache_folders(name: str) -> Iterator[Path]:
    """Yield where to look for something cached: the configured folder, and its fallback if it is read-only."""
    yield (configured := configured_cache() / name)
    with suppress(OSError):
        if (writable := cache_folder(name)) != configured:
            yield writable


def cache_folder(name: str) -> Path:
    """Return a writable folder of the cache. It falls back on a private folder under the temporary directory."""
    folder = configured_cache() / name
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
    """Return the absolute path that a location names, or None if it is on a remote file system."""
    text = os.fspath(location)
    if text.startswith("file:"):
        return Path(url2pathname(urlparse(text).path))
    if text.startswith(f"dbfs:{VOLUMES}"):
        return Path(text.removeprefix("dbfs:"))
    if "://" in text or text.startswith("dbfs:"):
        return None
    return Path(text).expanduser().absolute()


def check_writable_scheme(location: str) -> None:
    """Refuse a file system on which a file cannot be replaced atomically.

    On HDFS, Arrow deletes a file before it moves another into its place. On Azure, a move may not exist at all.
    """
    scheme, is_uri, _ = location.partition("://")
    if is_uri and scheme not in _WRITABLE_SCHEMES:
        raise GnceError(
            f"{location} cannot be a work directory: on {scheme}:// gnce cannot replace a file in one step, so an "
            "interrupted run could lose the directory's state. Give a path that all nodes see, a Databricks Volume, "
            "or a URI with s3:// or gs://."
        )


def is_volume(path: Location) -> bool:
    """Whether the path is in a Databricks Volume, which looks like a folder but has no locks, links or appends."""
    return "DATABRICKS_RUNTIME_VERSION" in os.environ and os.fspath(path).startswith(VOLUMES)


def without_globs(uri: str) -> str:
    """Escape the characters that Spark's readers take for a glob pattern."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", uri)


def is_on_s3(location: Location) -> bool:
    return os.fspath(location).startswith(("s3://", "s3a://"))


def s3_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


def s3_region() -> str | None:
    return os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
