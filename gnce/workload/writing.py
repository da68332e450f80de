"""Writing queries and their counts in the formats that other tools read."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from gnce.rdf import terms
from gnce.sparql.algebra import Triple, WholeQuery
from gnce.sparql.query import Query
from gnce.sparql.scopes import descendants
from gnce.sparql.writer import write_query


class CountedQuery(NamedTuple):
    query: Query | WholeQuery
    solutions: int | None


def _text(query: Query | WholeQuery) -> str:
    return query.to_sparql() if isinstance(query, Query) else write_query(query)


def _atoms(query: Query | WholeQuery) -> list[str]:
    if isinstance(query, Query):
        return query.atoms
    triples = [part for part in descendants(query.select) if isinstance(part, Triple)]
    return [atom for part in triples for atom in (part.subject, part.predicate, part.object) if isinstance(atom, str)]


def _record(query: Query | WholeQuery, count: int | None) -> dict[str, Any]:
    record: dict[str, Any] = {"query": _text(query)}
    if isinstance(query, Query):
        record["triples"] = query.with_plain_variables().patterns
    return record if count is None else record | {"y": count}


def write_jsonl(queries: Iterable[CountedQuery], target: Path) -> None:
    with target.open("w", encoding="utf-8") as file:
        file.writelines(json.dumps(_record(*labelled)) + "\n" for labelled in queries)


def write_json(queries: Iterable[CountedQuery], target: Path) -> None:
    """Write one JSON array, in the format of the paper's code and its sampler."""
    with target.open("w", encoding="utf-8") as file:
        file.write("[")
        for number, (query, count) in enumerate(queries):
            constants = [
                terms.unescape(a[1:-1]) if a[0] == "<" else a for a in dict.fromkeys(_atoms(query)) if a[0] != "?"
            ]
            file.write(",\n" * (number > 0) + json.dumps({"x": constants, "y": -1} | _record(query, count)))
        file.write("]\n")


def write_log(queries: Iterable[CountedQuery], target: Path) -> None:
    """Write one percent-encoded query on each line, with no counts."""
    with target.open("w", encoding="utf-8") as file:
        file.writelines(quote(_text(query), safe="") + "\n" for query, _ in queries)


def write_rq(queries: Iterable[CountedQuery], target: Path) -> None:
    """Write a folder with one file for each query, whose first line is a comment with the count, if it is known."""
    target.mkdir()
    for number, (query, count) in enumerate(queries, 1):
        note = "" if count is None else f"# y: {count}\n"
        (target / f"{number}.rq").write_text(f"{note}{_text(query)}\n", encoding="utf-8")


WRITERS = {"jsonl": write_jsonl, "json": write_json, "log": write_log, "rq": write_rq}
