"""The peer: DuckDB counting by variable elimination over integer ids, on one thread."""

import threading
import time
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from gnce.index.opening import map_arrays
from gnce.index.orders import LOW_BITS, POS, Index


def elimination_sql(patterns: list[list[int]]) -> str:
    """A pattern is a table of counts by its join variables. Each step sums out the variable with fewest neighbours."""
    atoms = [atom for pattern in patterns for atom in set(pattern) if atom < 0]
    steps, factors = [], {}

    def add(variables: set[int], total: str, source: str) -> None:
        columns = [f"v{-variable}" for variable in sorted(variables)]
        grouping = f" GROUP BY {', '.join(columns)}" if columns else ""
        factors[f"t{len(steps)}"] = variables
        steps.append(f"t{len(steps)} AS (SELECT {', '.join([*columns, f'{total} AS n'])} FROM {source}{grouping})")

    def joined(names: list[str]) -> tuple[str, str]:
        source, seen = names[0], set(factors[names[0]])
        for name in names[1:]:
            shared = ", ".join(f"v{-variable}" for variable in seen & factors[name])
            source += f" JOIN {name} USING ({shared})" if shared else f" CROSS JOIN {name}"
            seen |= factors[name]
        return f"sum({' * '.join(f'{name}.n::HUGEINT' for name in names)})", source

    for pattern in patterns:
        first = {atom: column for column, atom in reversed(list(zip("spo", pattern, strict=True)))}
        tests = [
            f"{column} = {atom if atom >= 0 else first[atom]}" for column, atom in zip("spo", pattern, strict=True)
        ]
        tests = [test for test in tests if test[0] != test[-1]] or ["true"]
        kept = {atom for atom in first if atoms.count(atom) > 1}
        columns = ", ".join([*(f"{first[atom]} AS v{-atom}" for atom in kept), "1"])
        add(kept, "count(*)", f"(SELECT {columns} FROM edges WHERE {' AND '.join(tests)})")

    def neighbours(variable: int) -> set[int]:
        return set().union(*(held for held in factors.values() if variable in held)) - {variable}

    while remaining := set().union(*factors.values()):
        variable = min(sorted(remaining), key=lambda candidate: len(neighbours(candidate)))
        names, others = [name for name, held in factors.items() if variable in held], neighbours(variable)
        total, source = joined(names)
        for name in names:
            del factors[name]
        add(others, total, source)
    total, source = joined(list(factors))
    return f"WITH {', '.join(steps)} SELECT coalesce({total}, 0) FROM {source}"


class DuckDbCounter:
    def __init__(self, index: Index) -> None:
        offsets = index.offsets[POS]
        rows = index.rows[offsets[0] : offsets[-1]]  # Sorted by predicate, so that DuckDB can skip blocks.
        predicates = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        columns = {"s": rows & LOW_BITS, "p": predicates, "o": rows >> 32}
        self._connection = duckdb.connect(config={"threads": 1})
        self._connection.register("source", pa.table({name: ids.astype(np.int32) for name, ids in columns.items()}))
        self._connection.execute("CREATE TABLE edges AS FROM source")

    def count(self, sql: str) -> int:
        return self._connection.execute(sql).fetchone()[0]

    def timed_count(self, sql: str, seconds: float) -> tuple[int, float] | None:
        """The count and the seconds that it took, or None past the time limit."""
        alarm = threading.Timer(seconds, self._connection.interrupt)
        alarm.start()
        try:
            started = time.perf_counter()
            return self.count(sql), time.perf_counter() - started
        except duckdb.InterruptException:
            return None
        finally:
            alarm.cancel()


def open_duckdb(index_folder: Path) -> DuckDbCounter:
    return DuckDbCounter(map_arrays(Index, index_folder))
