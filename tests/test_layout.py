import re
from pathlib import Path

import gnce

PACKAGES = ["rdf", "graph", "estimator", "training", "evaluation", "planning", "pipeline", "cli"]


def test_a_package_imports_only_from_those_before_it():
    for rank, package in enumerate(PACKAGES):
        for path in Path(gnce.__file__).with_name(package).rglob("*.py"):
            imported = set(re.findall(r"(?:from|import) gnce\.(\w+)", path.read_text()))
            assert not imported & set(PACKAGES[rank + 1 :]), path
