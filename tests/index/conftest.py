import pytest

from gnce.storage.locations import cache_folder


@pytest.fixture
def copies(tmp_path, monkeypatch):
    """The unpacked graphs of a new cache, which has the kernels that are compiled already."""
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/kernels").symlink_to(cache_folder("kernels"))
    monkeypatch.setenv("GNCE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache/graphs"
