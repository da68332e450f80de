"""The files and tables that a name, a folder or a glob stands for."""

import fnmatch
import glob
import json
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pyarrow import fs

from gnce.errors import GnceError
from gnce.rdf.files import read_text
from gnce.storage.locations import local_path
from gnce.storage.remote import list_folder, open_filesystem
from gnce.storage.workdir import STATE

_log = logging.getLogger(__name__)

_NOT_A_GRAPH = re.compile(
    r"(readme|licen[cs]e|copying|changelog|(md5|sha\d*|check)sums?)(\.(txt|html?|md5|sha\d*))?|citation\.cff"
    r"|.*\.(md|rst|pdf|md5|sha\d*|(md5|sha\d*)sums?|crc|asc|sig)(\.txt)?|thumbs\.db|desktop\.ini"
    r"|.*\.(py|ipynb|sh|ya?ml|toml|log|bib|png|jpe?g|svg|rq|sparql|dict|pkl|npy|hdt\.index.*)"
    r"|(entity|relation)2\w+\.txt|type_constrain\.txt|test2id_all\.txt",
    re.IGNORECASE,
)
_TOOL_FILE = re.compile(
    r"_SUCCESS|_(started|committed)_.*|_(common_)?metadata|_temporary|__MACOSX|__pycache__|\._.*|\..*\.crc|\.DS_Store|\.git.*"
)
_TRANSACTION = re.compile(r"part-.*-tid-(\d+)-.*")
STANDARD_INPUT = ("-", "/dev/stdin")
_GLOB = re.compile(r"[*?\[]")
_COMMIT = re.compile(r"\d{20}\.json")


class MissingGraphError(GnceError):
    """The graph does not exist. One that exists but cannot be read raises a plain GnceError."""


class ListedFile(NamedTuple):
    name: str
    kind: str
    """`file`, or for a folder that is one table, `delta` or `parts` (of Parquet)."""
    size: int
    stamp: list[object]
    """A value that changes when the content does."""
    is_named: bool = False
    """Whether the user named this very file."""


def is_url(name: str) -> bool:
    return name.lower().startswith(("http://", "https://"))


def is_stream(name: str) -> bool:
    """Whether it is standard input or a pipe, which can be read only once."""
    return name in STANDARD_INPUT or ((path := local_path(name)) is not None and path.is_fifo())


def is_side_file(path: str) -> bool:
    """Whether the name alone shows that the file is no graph, as with a README or a checksum."""
    return bool(_NOT_A_GRAPH.fullmatch(path.rpartition("/")[2])) or any(map(_TOOL_FILE.fullmatch, path.split("/")))


def open_stream(name: str) -> AbstractContextManager[BinaryIO]:
    if name not in STANDARD_INPUT:
        return Path(name).open("rb")
    if sys.stdin.isatty():
        raise GnceError("The graph is -, which stands for standard input, but that is a terminal. Pipe a graph in.")
    return nullcontext(sys.stdin.buffer)


def _info(name: str) -> fs.FileInfo:
    try:
        files, path = open_filesystem(name)
        return files.get_file_info(path)
    except (OSError, ValueError) as error:
        raise GnceError(f"The graph {name} cannot be read: {error}. Check the path.") from None


def _children(folder: str, recursive: bool = False) -> dict[str, fs.FileInfo]:
    files, path = open_filesystem(folder)
    listed = list_folder(files, fs.FileSelector(path, recursive=recursive), folder)
    named = {folder.rstrip("/") + info.path[len(path.rstrip("/")) :]: info for info in listed}
    return dict(sorted(named.items()))


def _matches(pattern: str) -> list[str]:
    """Expand a glob, on the local disk or on a remote file system."""
    if local_path(pattern):
        fixed = pattern  # The folders that exist as named, such as the current one, may hold brackets.
        while not os.path.isdir(fixed):  # noqa: PTH112
            fixed = os.path.dirname(fixed)  # noqa: PTH120
        return sorted(glob.glob(glob.escape(fixed) + pattern[len(fixed) :], recursive=True))  # noqa: PTH207
    folder = _GLOB.split(pattern)[0].rpartition("/")[0]
    found = _children(folder, recursive=True) if _info(folder).type == fs.FileType.Directory else {}
    return [name for name in found if fnmatch.fnmatchcase(name, pattern) and name.count("/") == pattern.count("/")]


def _stamp(name: str, info: fs.FileInfo) -> list[object]:
    return [name, info.size, info.mtime_ns]


def _uncommitted(children: dict[str, fs.FileInfo]) -> set[str]:
    """Return the files that failed tasks and older writes left in a folder on Databricks, as its markers tell."""
    markers = {info.base_name: name for name, info in children.items() if info.base_name.startswith("_")}
    added, removed = set[str](), set[str]()
    for marker in (name for base, name in markers.items() if re.fullmatch(r"_committed_\d+", base)):
        with suppress(ValueError):  # One that is half written commits nothing.
            listed = json.loads(read_text(marker))
            added, removed = added.union(listed.get("added", ())), removed.union(listed.get("removed", ()))

    def is_left_over(base: str) -> bool:
        match = _TRANSACTION.fullmatch(base)
        is_tracked = match and (f"_started_{match[1]}" in markers or f"_committed_{match[1]}" in markers)
        return base in removed or (bool(is_tracked) and base not in added)

    return {name for name, info in children.items() if markers and is_left_over(info.base_name)}


def _visible(
    children: dict[str, fs.FileInfo], left_over: set[str], may_be_hidden: bool = False
) -> Iterator[tuple[str, fs.FileInfo]]:
    for name, info in children.items():
        if name in left_over:
            _log.info(f"Skipped {name}, which no finished write has committed.")
        elif _TOOL_FILE.fullmatch(info.base_name):
            continue
        elif info.base_name.startswith(".") and not may_be_hidden:
            _log.info(f"Skipped {name}, which is hidden.")
        else:
            yield name, info


def _folder(name: str) -> Iterator[ListedFile]:
    children = _children(name)
    if f"{name.rstrip('/')}/_delta_log" in children:
        commits = [item for item in _children(f"{name}/_delta_log").items() if _COMMIT.fullmatch(item[1].base_name)]
        yield ListedFile(name, "delta", 0, _stamp(*commits[-1]) if commits else [name])
    elif any(map(_is_part, children.values())) and (parts := _parquet(name)):
        yield ListedFile(name, "parts", sum(info.size for _, info in parts), [_stamp(*part) for part in parts])
    elif not any(info.base_name == STATE for info in children.values()):
        yield from _members(dict(_visible(children, _uncommitted(children))))


def _is_part(info: fs.FileInfo) -> bool:
    """Whether it shows that its folder is one Parquet table, which must be read as a whole.

    A table's blank nodes span its files, and the names of its subfolders may hold a column.
    """
    return bool(re.fullmatch(r"part[-._].*\.parquet" if info.is_file else ".+=.*", info.base_name))


def _parquet(folder: str) -> list[tuple[str, fs.FileInfo]]:
    return [item for item in _children(folder, recursive=True).items() if item[0].endswith(".parquet")]


def _members(members: dict[str, fs.FileInfo]) -> Iterator[ListedFile]:
    for name, info in members.items():
        if info.type == fs.FileType.Directory:
            yield from _folder(name)
        elif not info.is_file:
            raise GnceError(f"{name} is a broken link, or not a plain file. Mend it, or move it out of the folder.")
        elif _NOT_A_GRAPH.fullmatch(info.base_name):
            _log.info(f"Skipped {name}, whose name says that it is no graph.")
        elif not info.size:
            _log.info(f"Skipped {name}, which is empty.")
        else:
            yield ListedFile(name, "file", info.size, _stamp(name, info))


def list_entries(name: str) -> list[ListedFile]:
    """List the graph files and tables that an absolute path, a URI or a glob stands for."""
    info = _info(name)
    if info.is_file:
        return [ListedFile(name, "file", info.size, _stamp(name, info), is_named=True)]
    if info.type == fs.FileType.Directory:
        entries = list(_folder(name))
    elif info.type == fs.FileType.Unknown:
        raise GnceError(f"The graph {name} is a device or a socket, and no file. Check the path.")
    elif _GLOB.search(name):
        matches = _matches(name)
        folders = {match.rpartition("/")[0] for match in matches if "-tid-" in match}
        left_over = set[str]().union(*(_uncommitted(_children(folder)) for folder in folders))
        entries = list(
            _members(dict(_visible({match: _info(match) for match in matches}, left_over, may_be_hidden=True)))
        )
    else:
        raise MissingGraphError(f"The graph {name} cannot be read: No such file or directory. Check the path.")
    if not entries:
        raise MissingGraphError(f"There is no graph file in {name}. Check the path.")
    return entries
