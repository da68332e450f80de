"""Exact counts for the commands."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gnce.graph.arrays import map_arrays
from gnce.graph.dictionary import Dictionary, encode_atoms, pack_atoms
from gnce.matching.counting.exact import open_counter
from gnce.sparql.query import Query
from gnce.storage.workdir import Workdir


def open_exact_counts(workdir: Workdir) -> Callable[[Query], int | None]:
    index = workdir.full_index()
    counter, dictionary = open_counter(index), map_arrays(Dictionary, index)
    return lambda query: counter.count(encode_atoms(dictionary, pack_atoms(query.atoms)))


@contextmanager
def interruptible() -> Iterator[None]:
    """Python would see Ctrl-C only once a kernel returns, which for a hard query may be hours away."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL) if is_main else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)
