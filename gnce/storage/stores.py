"""The store for a location."""

import os

from gnce.errors import GnceError, require_extras
from gnce.storage.local import Store
from gnce.storage.locations import Location, check_writable_scheme, is_volume, local_path


def open_store(location: Location, *, to_read: bool = False) -> Store:
    """Open a local or a remote store. With `to_read`, it may be on a file system to which gnce refuses to write."""
    path = local_path(location)
    if path is not None and not is_volume(path):
        return Store(path)
    if path is None and "://" not in os.fspath(location):
        raise GnceError(f"{location} is neither a path nor a URI such as s3://bucket/work. Give one of those.")
    if path is None and not to_read:
        check_writable_scheme(os.fspath(location))
    require_extras("s3")
    from gnce.storage.remote import RemoteStore

    return RemoteStore(os.fspath(path or location))
