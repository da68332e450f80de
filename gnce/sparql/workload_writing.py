"""Queries and their counts, written for other tools."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from gnce.rdf import terms
from gnce.sparql.query import Query


class CountedQuery(NamedTuple):
    query: Query
    solutions: int | None


def _record(query: Query, count: int | None) -> dict[str, Any]:
    query = query.with_plain_variables()
    return {"query": query.to_sparql(), "triples": query.patterns} | ({} if count is None else {"y": count})


def write_jsonl(queries: Iterable[CountedQuery], target: Path) -> None:
    with target.open("w", encoding="utf-8") as file:
        file.writelines(json.dumps(_record(*labelled)) + "\n" for labelled in queries)


def write_json(queries: Iterable[CountedQuery], target: Path) -> None:
    """As the paper's code and its sampler have it."""
    with target.open("w", encoding="utf-8") as file:
        file.write("[")
        for number, (query, count) in enumerate(queries):
            constants = [
                terms.unescape(a[1:-1]) if a[0] == "<" else a for a in dict.fromkeys(query.atoms) if a[0] != "?"
            ]
            file.write(",\n" * (number > 0) + json.dumps({"x": constants, "y": -1} | _record(query, count)))
        file.write("]\n")


def write_log(queries: Iterable[CountedQuery], target: Path) -> None:
    with target.open("w", encoding="utf-8") as file:
        file.writelines(quote(query.to_sparql(), safe="") + "\n" for query, _ in queries)


def write_rq(queries: Iterable[CountedQuery], target: Path) -> None:
    target.mkdir()
    for number, (query, count) in enumerate(queries, 1):
        note = "" if count is None else f"# y: {count}\n"
        (target / f"{number}.rq").write_text(f"{note}{query.to_sparql()}\n", encoding="utf-8")


WRITERS = {"jsonl": write_jsonl, "json": write_json, "log": write_log, "rq": write_rq}
