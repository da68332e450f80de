import json
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def promised():
    return json.loads((HERE / "interface.json").read_text())


@pytest.fixture(scope="session")
def recorded():
    return json.loads((HERE / "answers.json").read_text())
