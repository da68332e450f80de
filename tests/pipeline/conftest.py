import pytest

from gnce.lifecycle.building import run_stages
from tests.runs import table_rows


@pytest.fixture
def triples_of(tmp_path):
    """Runs the stage `ingest`, with settings of its section. With `content`, the graph is a new file of that name."""

    def triples_of(graph, content=None, spark=None, **settings):
        if content is not None:
            graph = tmp_path / graph
            graph.write_bytes(content.encode() if isinstance(content, str) else content)
        overrides = {f"ingest.{key}": value for key, value in settings.items()}
        run_stages(graph, tmp_path / "work", overrides, names=["ingest"], spark=spark)
        return {tuple(row.values()) for row in table_rows(tmp_path / "work", "triples")}

    return triples_of
