"""Doctests run in a folder whose `work` is a small work directory, with a graph of papers and their authors."""

import tarfile
from pathlib import Path

import pytest

RELEASE = Path(__file__).with_name("tests") / "release"


@pytest.fixture
def released(tmp_path):
    """The first release's work directory. Models 1 to 3 are paper, summary and probe; graph.nt lies beside it."""
    with tarfile.open(RELEASE / "format1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "work"


@pytest.fixture(autouse=True)
def doctest_folder(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        import gnce

        request.getfixturevalue("doctest_namespace")["gnce"] = gnce
        monkeypatch.chdir(request.getfixturevalue("released").parent)
