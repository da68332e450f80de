"""Downloads the file at a URL. An interrupted download resumes, in this run or the next."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import httpx

from gnce.errors import GnceError
from gnce.ingest.endpoint.client import TransientError, failure_of, file_name, user_agent, with_retries
from gnce.storage.local import Store

if TYPE_CHECKING:
    from gnce.config.settings import EndpointSettings

_FORMAT_VERSION = 1
_ACCEPT = "application/n-triples, text/turtle;q=0.9, application/rdf+xml;q=0.8, application/ld+json;q=0.8, */*;q=0.1"


def client_for_files(settings: "EndpointSettings") -> httpx.Client:
    """Return an HTTP client that does not send an endpoint's credentials."""
    headers = {"User-Agent": user_agent(settings), "Accept": _ACCEPT, "Accept-Encoding": "identity"}
    return httpx.Client(headers=headers, timeout=settings.timeout, follow_redirects=True)


def check_reply(url: str, reply: httpx.Response) -> None:
    if not reply.is_success:
        raise GnceError(f"{url} answers {failure_of(reply)}. Check the address.")


def fetch_dump(url: str, folder: Path, settings: "EndpointSettings", progress: Callable[[str], None]) -> Path:
    """Download a file into `folder`, and return its path."""
    (file := folder / "file" / file_name(url)).parent.mkdir(parents=True, exist_ok=True)
    with client_for_files(settings) as client:
        advice = "Run again to go on from where it broke off."
        with_retries(
            lambda: _fetch_rest(client, url, file, folder / "version.json", progress), url, settings.retries, advice
        )
    return file


def _fetch_rest(client: httpx.Client, url: str, file: Path, record: Path, progress: Callable[[str], None]) -> None:
    """Fetch what `file` still lacks, or all of it if the server's version is no longer the one in `record`.

    The last byte is asked for again, so that a complete file needs no special case.
    """
    version = json.loads(record.read_text())["version"] if record.exists() and file.exists() else None
    offset = max(file.stat().st_size - 1, 0) if version else 0
    with client.stream(
        "GET", url, headers={"Range": f"bytes={offset}-", "If-Range": version} if offset and version else {}
    ) as reply:
        span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", reply.headers.get("Content-Range", ""))
        is_resumed = reply.status_code == 206 and span and int(span[1]) == offset and _version(reply) in (version, None)
        if offset and not is_resumed and reply.status_code in (206, 416):
            record.unlink()
            raise TransientError("the file has changed", wait=0, has_advanced=True)
        check_reply(url, reply)
        size = int(span[2]) if is_resumed and span else int(reply.headers.get("Content-Length", -1))
        with file.open("r+b" if is_resumed else "wb") as target:
            target.seek(offset if is_resumed else 0)
            if not is_resumed:
                Store(record.parent).write(record.name, {"format_version": _FORMAT_VERSION, "version": _version(reply)})
            try:
                for block in reply.iter_raw():
                    target.write(block)
                    progress(f"{target.tell() >> 20:,} MiB" + (f" of {size >> 20:,}" if size > 0 else ""))
                is_complete = size in (-1, target.tell())
            except httpx.RequestError:
                is_complete = False
            if not is_complete:
                has_advanced = bool(is_resumed) and target.tell() > offset + 1
                raise TransientError(f"it was cut off after {target.tell():,} bytes", has_advanced=has_advanced)


def _version(reply: httpx.Response) -> str | None:
    """Return a validator for If-Range, which does not allow a weak ETag."""
    tag = reply.headers.get("ETag", "W/")
    return reply.headers.get("Last-Modified") if tag.startswith("W/") else tag
