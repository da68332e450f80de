"""Time several functions of a query's text in one run, a released checkout's among them."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

Timer = Callable[[Sequence[str]], list[float]]
"""The seconds that each text took."""

_TURN, _WARM_UP = 100, 20
_RELEASE = """
import json, sys, time, gnce
estimator = gnce.load(sys.argv[1])
call = estimator.estimate if sys.argv[2] == "estimate" else lambda text: gnce.plan(estimator, text)
for line in sys.stdin:
    ends = [time.perf_counter()]
    for text in json.loads(line):
        call(text)
        ends.append(time.perf_counter())
    print(json.dumps([end - start for start, end in zip(ends, ends[1:])]), flush=True)
"""


def timer(function: Callable[[str], object]) -> Timer:
    def seconds(texts: Sequence[str]) -> list[float]:
        return np.diff([time.perf_counter(), *((function(text), time.perf_counter())[1] for text in texts)]).tolist()

    return seconds


@contextmanager
def release_timer(checkout: Path, model: Path, call: str) -> Iterator[Timer]:
    """Of `estimate` or `plan`, in a process that runs another checkout's gnce."""
    command = [sys.executable, "-P", "-c", _RELEASE, model.resolve(), call]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    if not (checkout / "gnce/__init__.py").exists():
        raise SystemExit(f"{checkout} is no checkout of gnce. Make one: git worktree add {checkout} b905c4c")
    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:

        def seconds(texts: Sequence[str]) -> list[float]:
            print(json.dumps(list(texts)), file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())

        yield seconds


def time_in_turns(timers: Mapping[str, Timer], texts: Sequence[str]) -> dict[str, np.ndarray]:
    """A machine's speed drifts, and whoever goes first fills the caches. So they take turns, in changing order.

    A few of the texts warm the code up beforehand.
    """
    seconds: dict[str, list[float]] = {name: [] for name in timers}
    for own in timers.values():
        own(texts[:: max(len(texts) // _WARM_UP, 10)])
    for turn, first in enumerate(range(0, len(texts), _TURN)):
        for name in list(timers)[:: -1 if turn % 2 else 1]:
            seconds[name] += timers[name](texts[first : first + _TURN])
    return {name: np.array(own) for name, own in seconds.items()}
