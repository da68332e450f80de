import gzip
import json
import os
from pathlib import Path

import pytest

from gnce.sparql.fast_path import parse_plain
from gnce.sparql.query import from_patterns
from tests.helpers import gnce_command
from tests.sparql.oracles import assert_the_lanes_agree, assert_written_back

pytestmark = pytest.mark.shared
SHARED = Path(os.environ.get("GNCE_SHARED", "../shared"))
GRAPHS = {
    "swdf": {"triples": 242_256, "nodes": 76_709, "predicates": 170, "sloppy": 92},
    "wikidata": {"triples": 1_348_967, "nodes": 532_962, "predicates": 1000},
    "lubm20": {"triples": 2_688_046},
}


def records(path):
    with gzip.open(path) as file:
        return [json.loads(line) for line in file]


@pytest.mark.parametrize("graph", GRAPHS)
def test_every_workload_is_counted_exactly(graph, tmp_path):
    report = json.loads(
        gnce_command("ingest", SHARED / f"graphs/{graph}.nt.gz", "--workdir", tmp_path, "--json").stdout
    )
    assert report.items() >= (GRAPHS[graph] | {"rejected": 0}).items()
    workloads = sorted(SHARED.glob(f"workloads/{graph}/*.jsonl.gz"))
    assert workloads
    idioms = SHARED.glob("idioms/swdf/*.jsonl.gz") if graph == "swdf" else ()  # The others' take longer.
    for workload in (*workloads, *SHARED.glob(f"sparql/{graph}/*.jsonl.gz"), *idioms):
        command = "count", "--workdir", tmp_path, "--queries", workload, "--json", "--rows"
        lines = gnce_command(*command).stdout.splitlines()
        assert [json.loads(line)["count"] for line in lines] == [record["y"] for record in records(workload)]


@pytest.mark.parametrize("graph", ["aids", "yeast", "bsbm", "lsqb"])
def test_every_public_benchmark_is_counted_exactly(graph, tmp_path):
    workload = SHARED / f"public/{graph}/queries.jsonl.gz"
    [source] = SHARED.glob(f"public/{graph}/graph.*")
    assert gnce_command("ingest", source, "--workdir", tmp_path).returncode == 0
    lines = gnce_command("count", "--workdir", tmp_path, "--queries", workload, "--json", "--rows").stdout.splitlines()
    assert [json.loads(line)["count"] for line in lines] == [record["y"] for record in records(workload)]


def test_the_quick_lane_reads_every_workload_query():
    for workload in SHARED.glob("workloads/*/*.jsonl.gz"):
        for record in records(workload):
            assert parse_plain(record["query"]) == from_patterns(record["triples"])


def test_every_query_of_a_real_log_is_parsed_and_written_back():
    files = [SHARED / "swdf-log.jsonl.gz", *SHARED.glob("sparql/*/*.jsonl.gz")]
    for text in {record["query"] for file in files for record in records(file)}:
        assert_written_back(text)
        assert_the_lanes_agree(text)
