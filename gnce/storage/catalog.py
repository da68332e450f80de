"""graph.json, which lists the compressed parts of an index or of a model's graph."""

from dataclasses import dataclass, field
from pathlib import Path

from gnce.storage.records import Record, parse_document

CATALOG = "graph.json"
FORMAT_VERSION = 2
TERMS, PREDICATES, TRIPLES, DEGREES = "terms", "predicates", "triples", "degrees"
"""The kinds of part. docs/model-format.md has their columns."""


@dataclass(kw_only=True)
class Part(Record):
    """One compressed file of a graph."""

    kind: str
    number: int
    size: int
    """Its number of rows or, for TERMS, its bytes of text."""
    sha256: str

    @property
    def name(self) -> str:
        return f"{self.kind}.{self.number:05d}.zst"


@dataclass(kw_only=True)
class Catalog(Record):
    format_version: int = FORMAT_VERSION
    terms: int
    """The number of term ids ever assigned, including those of terms that have left the graph."""
    parts: list[Part]
    equal_literals: list[str] = field(default_factory=list)
    """The rules under which the store that the graph came from treats two lexical forms as one literal."""

    def of_kind(self, *kinds: str) -> list[Part]:
        return sorted((part for part in self.parts if part.kind in kinds), key=lambda part: (part.kind, part.number))


def read_catalog(folder: Path) -> Catalog | None:
    """Read the folder's catalog. Returns None for format 1, which has plain arrays and no catalog."""
    path = folder / CATALOG
    if not path.exists():
        return None
    return Catalog.from_json(parse_document(path.read_bytes(), path, FORMAT_VERSION), path)
