"""Doctests run in a folder whose `work` is a small work directory, with a graph of papers and their authors."""

import tarfile
from pathlib import Path

import pytest

RELEASE = Path(__file__).with_name("tests") / "release"


def _unpacked(name, folder):
    """A release's work directory. Its graph.nt lies beside it."""
    with tarfile.open(RELEASE / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "work"


@pytest.fixture
def released(tmp_path):
    """Of format 1. Models 1 to 3 are paper, summary and probe."""
    return _unpacked("format1", tmp_path)


@pytest.fixture
def released_format2(tmp_path):
    """Models 1 to 4 are paper, summary, compact and probe. Model 5 is probe, with one more triple added by hand."""
    return _unpacked("format2", tmp_path / "format2")


@pytest.fixture(autouse=True)
def doctest_folder(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        import gnce

        request.getfixturevalue("doctest_namespace")["gnce"] = gnce
        monkeypatch.chdir(request.getfixturevalue("released").parent)
