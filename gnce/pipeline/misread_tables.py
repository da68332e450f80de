"""Finds the tables that gnce 0.1 may have misread, since it took three columns and ignored the rest.

The finding is part of the fingerprint of `ingest`. So a work directory with such a source reads it again, and all
others stay up to date.
"""

import json
import re
from collections.abc import Sequence
from itertools import islice

import pyarrow.parquet as pq
from pyarrow import fs

from gnce.config.settings import IngestSettings
from gnce.ingest.detection import read_sample
from gnce.ingest.formats.columns import has_term_columns
from gnce.ingest.formats.signed_changes import has_sign_columns
from gnce.ingest.sources import SMALL, TABLE_KINDS, Source
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import read_table
from gnce.storage.remote import open_filesystem

_MAX_TABLES_INSPECTED = 20
"""More find an odd table in a larger folder, and each costs a read whenever the fingerprint is taken."""
_TEXT_TABLE = re.compile(r"\.(csv|tsv|tab)\b", re.IGNORECASE)


def _is_a_table(source: Source) -> bool:
    is_named_so = source.kind == SMALL and bool(_TEXT_TABLE.search(source.name))
    return is_named_so or source.kind in (*TABLE_KINDS, "csv", "tsv")


def _delta_columns(location: str) -> list[str]:
    """Read the column names from the newest schema in the log, so that an unchanged table starts no Spark."""
    files, path = open_filesystem(location)
    entries = (entry.path for entry in files.get_file_info(fs.FileSelector(f"{path}/_delta_log")))
    for entry in sorted(
        (name for name in entries if re.search(r"/\d{20}\.(json|checkpoint\..*)$", name)), reverse=True
    ):
        with files.open_input_file(entry) as file:
            if entry.endswith(".json"):
                actions = [json.loads(line) for line in file.read().splitlines() if b'"metaData"' in line]
            else:
                actions = pq.ParquetFile(file).read(["metaData"]).drop_null().to_pylist()
        for metadata in filter(None, (action.get("metaData") for action in actions)):
            return [field["name"] for field in json.loads(metadata["schemaString"])["fields"]]
    return []


def _parquet_columns(location: str, is_folder: bool) -> list[str]:
    files, path = open_filesystem(location)
    listed = files.get_file_info(fs.FileSelector(path, recursive=True)) if is_folder else []
    part = min((entry.path for entry in listed if entry.path.endswith(".parquet")), default=path)
    with files.open_input_file(part) as file:
        return [*pq.read_schema(file).names, *re.findall(r"/([^/=]+)=", part.removeprefix(path))]


def _columns(resources: Resources, source: Source, settings: IngestSettings) -> list[str]:
    if source.kind in ("frame", "table"):
        return read_table(resources.spark, source).columns
    if source.kind == "delta":
        return _delta_columns(source.location)
    if source.kind in ("parquet", "parts"):
        return _parquet_columns(source.location, is_folder=source.kind == "parts")
    lines = read_sample(source.location, settings.encoding)[0].split("\n", 6)[:6]
    rows = (re.findall(r'[^\t,;|"]+', line) for line in lines)
    return next((row for row in rows if len(row) > 3), [])


def has_ignored_columns(resources: Resources, sources: Sequence[Source], settings: IngestSettings) -> bool:
    """Whether a source has a further column that gnce 0.1 ignored, and that now changes how it is read."""
    for source in islice(filter(_is_a_table, sources), _MAX_TABLES_INSPECTED):
        try:
            names = _columns(resources, source, settings)
        except (OSError, ValueError):  # Reading it will say what is wrong.
            return True
        if len(names) > 3 and (settings.graphs or has_term_columns(names) or has_sign_columns(names)):
            return True
    return False
