"""The files and tables that a name, a folder or a glob stands for."""

import fnmatch
import glob
import logging
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from pyarrow import fs

from gnce.errors import GnceError
from gnce.storage.locations import local_path
from gnce.storage.remote import open_filesystem
from gnce.storage.workdir import STATE

_log = logging.getLogger(__name__)

_NOT_A_GRAPH = re.compile(
    r"(readme|licen[cs]e|copying|changelog|(md5|sha\d*|check)sums?)(\.(txt|html?|md5|sha\d*))?|citation\.cff"
    r"|.*\.(md|rst|pdf|md5|sha\d*|(md5|sha\d*)sums?|crc|asc|sig)(\.txt)?|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)
_GLOB = re.compile(r"[*?\[]")
_COMMIT = re.compile(r"\d{20}\.json")


class MissingGraphError(GnceError):
    """Nothing is there, as opposed to something that cannot be read."""


class ListedFile(NamedTuple):
    name: str
    kind: str
    """`file`, or a folder that is one table: `delta`, or the `parts` of one in Parquet."""
    size: int
    stamp: list[object]
    """Changes when the content does."""


def _info(name: str) -> fs.FileInfo:
    try:
        files, path = open_filesystem(name)
        return files.get_file_info(path)
    except (OSError, ValueError) as error:
        raise GnceError(f"The graph {name} cannot be read: {error}. Check the path.") from None


def _children(folder: str, recursive: bool = False) -> dict[str, fs.FileInfo]:
    files, path = open_filesystem(folder)
    listed = files.get_file_info(fs.FileSelector(path, recursive=recursive))
    named = {folder.rstrip("/") + info.path[len(path.rstrip("/")) :]: info for info in listed}
    return dict(sorted(named.items()))


def _matches(pattern: str) -> list[str]:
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


def _is_hidden(name: str) -> bool:
    return name.rpartition("/")[2].startswith((".", "_"))


def _folder(name: str) -> Iterator[ListedFile]:
    children = _children(name)
    if f"{name.rstrip('/')}/_delta_log" in children:
        commits = [item for item in _children(f"{name}/_delta_log").items() if _COMMIT.fullmatch(item[1].base_name)]
        yield ListedFile(name, "delta", 0, _stamp(*commits[-1]) if commits else [name])
    elif any(map(_is_part, children.values())) and (parts := _parquet(name)):
        yield ListedFile(name, "parts", sum(info.size for _, info in parts), [_stamp(*part) for part in parts])
    elif not any(info.base_name == STATE for info in children.values()):
        yield from _members({child: info for child, info in children.items() if not _is_hidden(child)})


def _is_part(info: fs.FileInfo) -> bool:
    """A table's blank nodes span its files, and its folders' names may hold a column."""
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
    """`name` is an absolute path or a URI."""
    info = _info(name)
    if info.is_file:
        return [ListedFile(name, "file", info.size, _stamp(name, info))]
    if info.type == fs.FileType.Directory:
        entries = list(_folder(name))
    elif info.type == fs.FileType.Unknown:
        raise GnceError(f"The graph {name} is a pipe or a device, but it must be read twice. Save it to a file.")
    elif _GLOB.search(name):
        entries = list(_members({match: _info(match) for match in _matches(name)}))
    else:
        raise MissingGraphError(f"The graph {name} cannot be read: No such file or directory. Check the path.")
    if not entries:
        raise MissingGraphError(f"There is no graph file in {name}. Check the path.")
    return entries
