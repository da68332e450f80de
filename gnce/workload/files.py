"""Reading workloads: files, logs and folders of queries, perhaps with their true counts."""

import hashlib
import json
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, unquote_plus

from gnce.errors import GnceError, QueryError
from gnce.rdf import gcare, terms
from gnce.rdf.files import read_text
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.parsing import parse_any
from gnce.sparql.query import NO_PREFIXES, Query
from gnce.storage.locations import Location, local_path
from gnce.storage.records import parse_document

logger = logging.getLogger(__name__)

_COUNT_FOLDERS = {"queries": "counts", "queryset": "true_homo"}
"""For the usual names of a folder of queries, the name of the folder beside it that holds their counts."""
_FORM = r"(?i:\b(?:SELECT|ASK|CONSTRUCT|DESCRIBE)\b)"
_GCARE = re.compile(gcare.OPENING)
_BARE_IRI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:[^\s<>\"]*")
_NOT_QUERIES = re.compile(r"[._].*|(readme|licen[cs]e).*|.*\.md", re.IGNORECASE)

# The parts of a line of a log.
_QUERY_START = re.compile(r"(?i)\s*+(?:PREFIX|BASE|DEFINE|SELECT|ASK|CONSTRUCT|DESCRIBE)[\s<{*?$(]")
_REQUEST = re.compile(r"\b(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|PROPFIND|TRACE)[ \t]++(?=\S)")
_PROTOCOL = re.compile(r" HTTP/[0-9]")
# An address alone, or the line of a request that the server could not read.
_OTHER_REQUEST = re.compile(r'(?:/|https?://)\S*+$|\S++ \S++ \S++ \[[^\]]*+\] "')
_PARAMETER = re.compile(r"(?:^|[?&\s])query=")
_VALUE = re.compile(r"(?:[^&]++|&&(?![\w-]++=|$))*+")
_WORD = re.compile(r'(?:[^\s"\\]++|\\.?)*+')
_SERVER_ESCAPE = re.compile(r'\\x([0-9A-Fa-f]{2})|\\(["\\])')
_NUMBERED = re.compile(r"\s*+[0-9]++ *+[,\t]\s*+(.++)")
_PATTERN_START = re.compile(r"[?$<{\[(]|[\w-]*+:\S*+ ++\S|(?i:OPTIONAL)\b")


class Record(NamedTuple):
    """A query as the file has it, before it is parsed."""

    line: int
    source: Any
    """SPARQL text, a list of patterns, or the QueryError that says why there is neither."""
    solutions: int | None = None
    shape: str | None = None


@dataclass(frozen=True)
class Entry:
    """A parsed query of a workload."""

    line: int
    """The query's line, or in a JSON array or a folder its position, counted from 1."""
    query: Query | WholeQuery | QueryError
    """The query, or why the line holds none. One bad line does not spoil a batch."""
    count: int | None = None
    shape: str | None = None


def read_workload(location: Location, prefixes: Mapping[str, str] = NO_PREFIXES, rows: bool = False) -> list[Entry]:
    """Read and parse a workload. With `rows`, parse it for counting the rows that each query returns."""
    return [parse_record(record, prefixes, rows) for record in read_records(location)]


def parse_record(record: Record, prefixes: Mapping[str, str], rows: bool = False) -> Entry:
    try:
        query = record.source if isinstance(record.source, QueryError) else parse_any(record.source, prefixes, rows)
    except QueryError as error:
        query = error
    return Entry(record.line, query, record.solutions, record.shape)


def workload_digest(location: Location) -> str:
    """Return a SHA-256 of the workload's content."""
    path = local_path(location)
    text = repr(read_records(location)) if path and path.is_dir() else read_text(location)
    return hashlib.sha256(text.encode()).hexdigest()


def read_records(location: Location, counts: Location | None = None) -> list[Record]:
    """Read a workload's queries without parsing them. The format is recognized from the content.

    For a folder of queries, `counts` may name a second folder, in which a file of the same name holds each one's count.
    """
    path = local_path(location)
    records = (
        _folder_records(path, counts and local_path(counts)) if path and path.is_dir() else _file_records(location)
    )
    if not records:
        raise GnceError(
            f'{location} holds no queries. It must be JSON lines such as {{"query": "SELECT ..."}}, a JSON array of '
            "them, a log with one query a line, or a folder of .rq or G-CARE files."
        )
    return records


def single_source(text: str) -> Any:
    """Return the `Record.source` for a file of one query, in SPARQL or in G-CARE's format."""
    try:
        return gcare.query_patterns(text) if _GCARE.match(text) else text
    except QueryError as error:
        return error


def _folder_records(folder: Path, counts: Any) -> list[Record]:
    for name, counts_name in _COUNT_FOLDERS.items():
        if counts is None and (folder / name).is_dir() and (folder / counts_name).is_dir():
            folder, counts = folder / name, folder / counts_name
        for above in (folder, *folder.parents):
            if counts is None and above.name == name and above.with_name(counts_name).is_dir():
                counts = above.with_name(counts_name) / folder.relative_to(above)
    files = [file for file in folder.rglob("*") if not any(map(_NOT_QUERIES.fullmatch, file.relative_to(folder).parts))]
    files.sort(key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))
    records: list[Record] = []
    for file in filter(Path.is_file, files):
        try:
            text, count_file = read_text(file), counts and counts / file.relative_to(folder)
            noted = re.match(r"# y: (\d+)\s", text)
            first_line = read_text(count_file).strip().partition("\n")[0] if counts and count_file.exists() else None
            source, count = single_source(text), _count(first_line or (noted and noted[1]))
        except GnceError as error:
            source, count = QueryError(str(error)), None
        records.append(Record(len(records) + 1, source, count))
    return records


def _file_records(location: Location) -> list[Record]:
    text = read_text(location)
    if _GCARE.match(text):
        return [Record(1, single_source(text))]
    if text.lstrip().startswith(("[", "{")) and (listed := _json_document(text, location)) is not None:
        return [_json_record(place, item, prefers_triples=True) for place, item in enumerate(listed, 1)]
    lines = [(number, line) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if line.strip()]
    if any(isinstance(_json(line), dict) for _, line in lines[:100]):
        return [_json_record(number, _json(line), prefers_triples=False) for number, line in lines]
    lines = [(number, line) for number, line in lines if not line.lstrip().startswith("#")]
    if 2 * sum(_numbered_query(line) is not None for _, line in lines[:100]) > len(lines[:100]):
        return [Record(number, _numbered_query(line) or line) for number, line in lines]
    logged = [Record(number, source) for number, line in lines if (source := _logged_query(line)) is not None]
    written = dict(lines)
    is_query = [isinstance(source, str) and _is_whole(source, written[number]) for number, source, *_ in logged]
    if 2 * sum(is_query) > len(logged) or (sum(is_query) > 1 and not str(location).endswith((".rq", ".sparql"))):
        if skipped := len(lines) - len(logged):
            logger.warning(
                "%s: skipped %s of %s lines, which are requests with no query", location, skipped, len(lines)
            )
        return logged
    return [Record(1, text)] if re.search(_FORM, text) and "{" in text else []


def _is_whole(text: str, line: str) -> bool:
    """Whether a line gave a complete query, and not one line of a longer one. An encoded line is always complete."""
    return (
        bool(re.search(_FORM, text))
        and (text != line or text.count("{") == text.count("}"))
        and ("{" in text or "DESCRIBE" in text.upper())
    )


def _json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _json_document(text: str, location: Location) -> list[Any] | None:
    """Return the queries of a file that is a single JSON value, or None if it is not, as with JSON lines."""
    document = _json(text)
    if isinstance(document, dict):
        is_own = "format_version" in document and isinstance(document.get("queries"), list)
        return parse_document(text, location, 1)["queries"] if is_own else [document] if "\n" in text.strip() else None
    if document is None and re.match(r"\s*\[\s*\{", text):
        raise GnceError(f"{location} starts as a JSON array, but is cut off or malformed. Fetch or write it again.")
    return document


def _json_record(line: int, record: Any, prefers_triples: bool) -> Record:
    """Read one JSON item. Set `prefers_triples` for the paper's files, whose `query` is not always valid SPARQL."""
    try:
        if isinstance(record, str) and prefers_triples:
            return Record(line, record)
        if not isinstance(record, dict) or not record.keys() & {"query", "triples"}:
            raise QueryError('The line must be a JSON object with "query" or "triples".')
        text, triples = record.get("query"), record.get("triples")
        text = text[0] if isinstance(text, list) and len(text) == 1 and isinstance(text[0], str) else text
        is_by_triples = isinstance(triples, list) and ((prefers_triples and triples) or not text)
        source = list(map(_pattern, triples)) if is_by_triples else text or triples or ""  # type: ignore[arg-type]
        shape = record.get("shape")
        return Record(line, source, _count(record.get("y")), shape if isinstance(shape, str) else None)
    except QueryError as error:
        return Record(line, error)


def _pattern(fields: Any) -> Any:
    """Repair a triple pattern from the paper's files, which leave IRIs bare and split a literal at its spaces."""
    if not isinstance(fields, list) or not all(isinstance(field, str) for field in fields):
        return fields
    fields = fields[:-1] if len(fields) > 3 and fields[-1] == "." else fields
    if len(fields) > 3 and fields[2].startswith('"'):
        fields = [*fields[:2], " ".join(fields[2:])]
    return [terms.iri(field) if _BARE_IRI.fullmatch(field) else field for field in fields]


def _count(value: object) -> int | None:
    if isinstance(value, str) and value.strip().removeprefix("-").isdecimal() and len(value) < 1000:
        value = int(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is None or (type(value) is int and value >= -1):
        return None if value == -1 else value  # The paper's sampler writes -1 for a query that it could not count.
    raise QueryError(f'"y" is {value!r:.80}, but it must be a whole number of solutions, 0 or more.')


# The query in one line of a log


def _logged_query(line: str) -> str | QueryError | None:
    """Return the query that is encoded in a line, or else the line itself. Return None for a request with no query.

    >>> _logged_query('::1 - - [1/May/2024] "GET /sparql?query=ASK+{}&format=json HTTP/1.1" 200')
    'ASK {}'
    """
    if _QUERY_START.match(line):
        return line
    request = _REQUEST.search(line.partition("{")[0])
    target = line[request.end() :] if request else line
    if protocol := request and _PROTOCOL.search(target):
        target = target[: protocol.start()]  # The referrer that follows may have a query too.
    if parameter := _PARAMETER.search(target.partition("{")[0]):
        encoded = _matched(_VALUE, target[parameter.end() :])
        if protocol:  # Apache and nginx escape what a client left raw.
            encoded = _SERVER_ESCAPE.sub(lambda match: match[2] or f"%{match[1]}", encoded)
        else:
            encoded = _matched(_WORD, encoded)
        return _decoded(encoded)
    if protocol or (request and target.startswith(("/", "http"))) or _OTHER_REQUEST.match(line.strip()):
        return None
    first_column = line.strip().partition("\t")[0]  # Logs put the time and the client in the others.
    is_encoded = "%" in first_column and " " not in first_column
    return _decoded(first_column) if is_encoded and ("{" not in first_column or "+" in first_column) else line


def _matched(pattern: re.Pattern[str], text: str) -> str:
    match = pattern.match(text)
    return match[0] if match else ""


def _decoded(encoded: str) -> str | QueryError:
    try:
        return (unquote if "%20" in encoded or " " in encoded else unquote_plus)(encoded, errors="strict")
    except UnicodeDecodeError:
        return QueryError("The line's percent escapes are not UTF-8. Encode it again.")


def _numbered_query(line: str) -> str | None:
    """Return the query of a line in WDBench's format, a number and then the body of a WHERE clause, or else None.

    >>> _numbered_query("7,?x <urn:p>+ ?y .").split()
    ['SELECT', '*', '{', '?x', '<urn:p>+', '?y', '.', '}']
    """
    numbered = _NUMBERED.match(line)
    if numbered is None:
        return None
    if _QUERY_START.match(numbered[1]):
        return numbered[1]
    return f"SELECT * {{ {numbered[1]}\n}}" if _PATTERN_START.match(numbered[1]) else None
