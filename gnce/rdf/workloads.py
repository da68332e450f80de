"""Files of queries: JSON lines with `query` or `triples`, and perhaps the true count `y`."""

import codecs
import gzip
import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gnce.errors import GnceError, QueryError
from gnce.rdf.parsing import parse_query
from gnce.rdf.query import Query
from gnce.storage import Location


@dataclass(frozen=True)
class Entry:
    line: int
    query: Query | QueryError
    """The query, or why the line holds none. One bad line does not spoil a batch."""
    count: int | None = None


def read_text(location: Location) -> str:
    """The text of a file in UTF-8 or marked UTF-16, gzipped or not."""
    try:
        data = Path(location).read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
        is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise GnceError(f"{location} is a damaged gzip file ({error}). Fetch or write it again.") from None
    except OSError as error:
        raise GnceError(f"{location} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise GnceError(f"{location} is not UTF-8 in line {line}. Save it as UTF-8.") from None


def read_workload(location: Location) -> list[Entry]:
    lines = read_text(location).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    records = [(number, _json_object(line)) for number, line in enumerate(lines, 1) if line.strip()]
    if all(record is None for _, record in records):
        raise GnceError(
            f'{location} holds no queries. Each line must be a JSON object such as {{"query": "SELECT ..."}}.'
        )
    return [_entry(number, record) for number, record in records]


def _json_object(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _entry(line: int, record: dict[str, Any] | None) -> Entry:
    try:
        if record is None or not record.keys() & {"query", "triples"}:
            raise QueryError('The line must be a JSON object with "query" or "triples".')
        query = parse_query(record["query"] if record.get("query") else record.get("triples", ""))
        return Entry(line, query, _count(record.get("y")))
    except QueryError as error:
        return Entry(line, error)


def _count(value: object) -> int | None:
    if isinstance(value, str) and value.strip().isdecimal():
        return int(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is None or (type(value) is int and value >= 0):
        return value
    raise QueryError(f'"y" is {value!r}, but it must be a whole number of solutions, 0 or more.')
