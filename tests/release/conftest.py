import json
import tarfile
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture
def released(tmp_path):
    """The first release's work directory. Models 1 to 3 are paper, summary and probe; graph.nt lies beside it."""
    with tarfile.open(HERE / "format1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "work"


@pytest.fixture(scope="session")
def promised():
    return json.loads((HERE / "interface.json").read_text())


@pytest.fixture(scope="session")
def recorded():
    return json.loads((HERE / "answers.json").read_text())
