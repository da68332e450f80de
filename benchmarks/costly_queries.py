"""The time and memory of estimates for queries that are made to be costly: a folder's .rq files, and drawn ones.

python -m benchmarks.costly_queries WORKDIR [FOLDER] [--draws N] [--seed N] [--only FAMILY] [--keep FOLDER]

Each is estimated in a child process under caps, at the default effort and with a budget of 1 s. It should be answered
or refused within 1 s, or twice the budget, and 300 MB. The exit status is 1 if one is not. Memory is the
whole process's, but for mapped files: libraries and the graph, which processes share. It needs Linux.
"""

import argparse
import math
import multiprocessing
import re
import resource
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import gnce
from benchmarks.common import print_table
from benchmarks.costly_drawing import FAMILIES, draw_costly_query
from gnce.execute.graph import Graph
from gnce.sparql.writer import write_query
from gnce.storage.workdir import Workdir
from gnce.workload.whole.drawing import draw_whole_query
from gnce.workload.whole.survey import Survey

_TARGET_SECONDS = {None: 1.0, 1.0: 2.0}
"""By the budget of time."""
_TARGET_MIB = 300e6 / 2**20
_WARMING_DRAWS = 300
"""Ordinary queries that load the kernels. More miss fewer kernels, and delay the start."""
_FORK = multiprocessing.get_context("fork")


class Caps(NamedTuple):
    seconds: int
    mib: int


class Cost(NamedTuple):
    seconds: float
    mib: float
    outcome: str
    """It starts with `answered`, `refused` or `failed`."""

    def over_target(self, budget: float | None) -> float:
        """Return the larger of its time and its memory, each as a multiple of the target."""
        return max(self.seconds / _TARGET_SECONDS[budget], self.mib / _TARGET_MIB)

    def misses(self, budget: float | None) -> bool:
        return self.over_target(budget) > 1 or self.outcome.startswith("failed")


def _status_mib(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _estimate_in_child(estimator: gnce.Estimator, text: str, caps: Caps, parent_mib: float, pipe: Connection) -> None:
    """Its growth is added to its parent's size, since it has yet to touch all of that."""
    size = int((_status_mib("VmData") + caps.mib) * 2**20)
    resource.setrlimit(resource.RLIMIT_DATA, (size, size))
    resource.setrlimit(resource.RLIMIT_CPU, (caps.seconds, caps.seconds))
    before, files, started = _status_mib("VmRSS"), _status_mib("RssFile"), time.process_time()
    try:
        estimator.estimate(text, rows=True)
        outcome = "answered"
    except gnce.QueryError as error:
        outcome = f"refused: {error}"
    except Exception as error:
        outcome = f"failed: {error!r}"
    growth = _status_mib("VmHWM") - before - (_status_mib("RssFile") - files)
    pipe.send(Cost(time.process_time() - started, parent_mib + growth, outcome[:70]))


def measure(estimator: gnce.Estimator, text: str, caps: Caps) -> Cost:
    receiver, sender = _FORK.Pipe(duplex=False)
    child = _FORK.Process(target=_estimate_in_child, args=(estimator, text, caps, _status_mib("RssAnon"), sender))
    child.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        child.join()
        if child.exitcode == -signal.SIGKILL:
            return Cost(caps.seconds, math.nan, "failed: killed at the cap")
        return Cost(0.0, math.nan, f"failed: the process died with {child.exitcode}")
    finally:
        child.kill()
        child.join()


def _survey(workdir: Path) -> Survey:
    return Survey(Graph.open(Workdir.open(workdir).index()))


def _warm(workdir: Path) -> None:
    estimator, survey = gnce.load(workdir), _survey(workdir)
    for drawn in filter(None, (draw_whole_query(survey, 0, number) for number in range(_WARMING_DRAWS))):
        with suppress(gnce.QueryError):
            estimator.estimate(write_query(drawn.query), rows=True)
    estimator.with_budget(time_budget=1).estimate("SELECT * { ?s ?p ?o . ?o ?q ?r }")


def _queries(arguments: argparse.Namespace) -> dict[str, Callable[[], str]]:
    """Return what makes each query's text. Together, the texts would add much to the process's size."""
    files = sorted(arguments.folder.glob("*.rq")) if arguments.folder else []
    queries: dict[str, Callable[[], str]] = {file.stem: file.read_text for file in files}
    survey = _survey(arguments.workdir)
    for number in range(arguments.draws):
        if (family := FAMILIES[number % len(FAMILIES)]) in (arguments.only or FAMILIES):
            queries[f"{family}-{number}"] = partial(draw_costly_query, survey, family, arguments.seed, number)
    return queries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--draws", type=int, default=110)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=FAMILIES, action="append", help="of the draws, only this family's")
    parser.add_argument("--keep", type=Path, help="a folder for the queries that miss a target")
    parser.add_argument("--worst", type=int, default=15, help="the queries to show, if fewer miss a target")
    parser.add_argument("--cap-seconds", type=int, default=4, help="of CPU time, after which a child is killed")
    parser.add_argument("--cap-mib", type=int, default=1500, help="that a child may allocate")
    arguments = parser.parse_args()
    compiling = _FORK.Process(target=_warm, args=(arguments.workdir,))  # Compiling here would swell this process.
    compiling.start()
    compiling.join()
    _warm(arguments.workdir)
    estimator = gnce.load(arguments.workdir)  # It has built no value index yet.
    estimators = {budget: estimator.with_budget(time_budget=budget) for budget in _TARGET_SECONDS}
    total, files = _status_mib("VmRSS"), _status_mib("RssFile")
    print(f"The process alone takes {total - files:.0f} MiB, beside {files:.0f} of mapped files.\n", flush=True)

    costs: dict[tuple[str, float | None], Cost] = {}
    for name, make_text in _queries(arguments).items():
        text = make_text()
        for budget, own in estimators.items():
            cost = costs[name, budget] = measure(own, text, Caps(arguments.cap_seconds, arguments.cap_mib))
            if arguments.keep and cost.misses(budget):
                arguments.keep.mkdir(parents=True, exist_ok=True)
                (arguments.keep / f"{name}.rq").write_text(text)
    ranked = sorted(costs, key=lambda key: (costs[key].misses(key[1]), costs[key].over_target(key[1])), reverse=True)
    missed = sum(cost.misses(budget) for (_, budget), cost in costs.items())
    rows = (
        [name, f"{budget:g} s" if budget else "default", f"{cost.seconds:.2f}", f"{cost.mib:,.0f}", cost.outcome]
        for name, budget in ranked[: max(missed, arguments.worst)]
        for cost in [costs[name, budget]]
    )
    print_table(["query", "budget", "CPU s", "peak MiB", "outcome"], rows)
    refused = sum(cost.outcome.startswith("refused") for cost in costs.values())
    print(f"Of {len(costs)} estimates, {refused} are refusals and {missed} miss a target.")
    raise SystemExit(missed > 0)


if __name__ == "__main__":
    main()
