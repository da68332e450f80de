"""An object store in memory, in place of those whose clients would ask a cloud's metadata address."""

import io
import time
from types import SimpleNamespace

import pyarrow as pa
from pyarrow import fs


class _Upload(io.BytesIO):
    """Arrow commits a stream that is closed, whether or not its writer had finished."""

    def __init__(self, commit):
        super().__init__()
        self._commit = commit

    def close(self):
        if not self.closed:
            self._commit(self.getvalue())
        super().close()


class GoogleStorage(fs.FileSystemHandler):
    """As Arrow's gcsfs.cc: a folder is listed and removed only if it has a marker, an object that ends in a slash."""

    def __init__(self):
        self.objects, self._times = {}, {}

    def install(self, monkeypatch):
        """For every URI that is not of S3."""
        files = type("Named", (fs.PyFileSystem,), {"type_name": "gcs"})(self)  # Arrow would call it py::gcs.
        system = SimpleNamespace(from_uri=lambda uri: (files, uri.partition("://")[2]))
        monkeypatch.setattr("gnce.storage.remote.fs", SimpleNamespace(**vars(fs) | {"FileSystem": system}))
        return self

    def upload(self, folder, prefix):
        for file in filter(lambda path: path.is_file(), folder.rglob("*")):
            self._store(f"{prefix}/{file.relative_to(folder)}", file.read_bytes())

    def below(self, folder):
        return {key: content for key, content in list(self.objects.items()) if key.startswith(f"{folder}/")}

    def _store(self, key, content):
        self._times[key], self.objects[key] = time.time_ns(), content

    def _content(self, path):
        if path not in self.objects:
            raise FileNotFoundError(path)
        return self.objects[path]

    def _info(self, path):
        if path in self.objects:
            return fs.FileInfo(path, fs.FileType.File, size=len(self.objects[path]), mtime_ns=self._times[path])
        return fs.FileInfo(path, fs.FileType.Directory if self.below(path) else fs.FileType.NotFound)

    def get_type_name(self):
        return "gcs"

    def normalize_path(self, path):
        return path

    def get_file_info(self, paths):
        return list(map(self._info, paths))

    def get_file_info_selector(self, selector):
        folder = selector.base_dir
        paths = {key.removesuffix("/") for key in self.below(folder)} - {folder}
        return [self._info(path) for path in paths if selector.recursive or path.rpartition("/")[0] == folder]

    def create_dir(self, path, recursive):
        self._store(f"{path}/", b"")

    def delete_dir(self, path):
        self._content(f"{path}/")
        for key in self.below(path):
            del self.objects[key]

    def delete_file(self, path):
        self._content(path)
        del self.objects[path]

    def copy_file(self, source, target):
        self._store(target, self._content(source))

    def move(self, source, target):
        self.copy_file(source, target)
        self.delete_file(source)

    def open_input_stream(self, path):
        return pa.BufferReader(self._content(path))

    def open_output_stream(self, path, metadata):
        return pa.PythonFile(_Upload(lambda content: self._store(path, content)), mode="w")

    def _unused(self, *_):
        raise NotImplementedError

    open_input_file = open_input_stream
    open_append_stream = delete_dir_contents = delete_root_dir_contents = _unused
