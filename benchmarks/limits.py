"""How the time to read an input grows with its size, and how soon one past a limit is refused.

Each is read in a process of its own, under a cap on memory and time.

python -m benchmarks.limits
"""

import json
import multiprocessing
import resource
import tempfile
from pathlib import Path

from benchmarks.common import print_table
from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.ingest.lines import ByteRange, read_lines
from gnce.ingest.preparing import format_of, prepare
from gnce.sparql.outlines import outline_of
from gnce.sparql.parsing import parse_query
from gnce.workload.files import read_workload
from tests.graph_files import FORMATS
from tests.ingest.test_limits import PAST_A_LIMIT

MEMORY, SECONDS = 3 << 30, 120


def read_graph(path: Path) -> None:
    """What one task does."""
    found = prepare(str(path), format_of(str(path), IngestSettings()), IngestSettings(), path.with_name("spare"))
    for lines in read_lines(ByteRange(found.location), path.name):
        found.dialect.parse(lines)


READERS = {
    "graph": read_graph,
    "workload": read_workload,
    "query": lambda path: parse_query(path.read_text()),
    "explain": lambda path: outline_of(path.read_text()),
}


def triples(size: int) -> list[tuple[str, str, str]]:
    return [(f"<urn:s{n // 5}>", f"<urn:p{n % 7}>", f"_:b{n}" if n % 9 == 0 else f'"text {n}"') for n in range(size)]


GROWING = {
    f"20,000 triples, `.{kind}`": ("graph", lambda k, write=write: write(triples(20_000 * k)))
    for kind, write in FORMATS.items()
} | {
    "5,000 queries": ("workload", lambda k: (json.dumps({"query": "SELECT * { ?s <urn:p> ?o }"}) + "\n") * 5000 * k),
    "a literal of 90,000 characters": ("query", lambda k: f"ASK {{ ?s ?p '{'a ' * 45_000 * k}' }}"),
    "500 `OPTIONAL`s": ("explain", lambda k: "ASK { " + "OPTIONAL { ?s ?p ?o FILTER(?o > 1) } " * 500 * k + "}"),
    "`VALUES` of 99,000 characters": ("explain", lambda k: "ASK { VALUES ?s { " + "wd:Q12345 " * 9900 * k + "} }"),
    "100 filters in 9 brackets each": (
        "explain",
        lambda k: "ASK {" + f"FILTER{'(' * 9 * k}?o{')' * 9 * k}" * 100 + "}",
    ),
}


def _cpu_seconds() -> float:
    """Under a limit on CPU time, time.process_time moves only in ticks of some milliseconds."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


def _timed(reader: str, path: Path, results: multiprocessing.Queue) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
    outline_of("ASK { OPTIONAL { ?s ?p ?o FILTER(?o > 1) } }")
    started, outcome = _cpu_seconds(), "read"
    try:
        READERS[reader](path)
    except GnceError:
        outcome = "refused"
    seconds, status = _cpu_seconds() - started, Path("/proc/self/status").read_text()
    results.put((seconds, int(status.partition("VmHWM:")[2].split()[0]) >> 10, outcome))


def measure(reader: str, content: str | bytes) -> tuple[float, int, str]:
    with tempfile.TemporaryDirectory() as folder:
        path, spawning = Path(folder, "input"), multiprocessing.get_context("spawn")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        process = spawning.Process(target=_timed, args=(reader, path, results := spawning.Queue()))
        process.start()
        process.join()
        return results.get(timeout=1)


def main() -> None:
    rows = []
    for name, (reader, make) in GROWING.items():
        (usual, memory, _), (tenfold, more_memory, outcome) = (measure(reader, make(times)) for times in (1, 10))
        assert outcome == "read", name
        rows.append([name, f"{usual:.3f}", f"{tenfold / usual:.1f}", memory, more_memory])
    print_table(["input", "CPU seconds", "ten times the size: time ratio", "peak MiB", "ten times the size: MiB"], rows)
    refusals = {name: measure(reader, make()) for name, (reader, make, _) in PAST_A_LIMIT.items()}
    print_table(
        ["past the limit", "CPU seconds", "peak MiB", "outcome"],
        ([n, f"{s:.2f}", *rest] for n, (s, *rest) in refusals.items()),
    )


if __name__ == "__main__":
    main()
