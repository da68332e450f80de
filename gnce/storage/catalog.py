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
    kind: str
    number: int
    size: int
    """Its rows or, for TERMS, its bytes of text."""
    sha256: str

    @property
    def name(self) -> str:
        return f"{self.kind}.{self.number:05d}.zst"


@dataclass(kw_only=True)
class Catalog(Record):
    format_version: int = FORMAT_VERSION
    terms: int
    """Of the ids ever given out."""
    parts: list[Part]
    equal_literals: list[str] = field(default_factory=list)
    """The rules under which the graph's store takes two spellings for one literal."""

    def of_kind(self, *kinds: str) -> list[Part]:
        return sorted((part for part in self.parts if part.kind in kinds), key=lambda part: (part.kind, part.number))


def read_catalog(folder: Path) -> Catalog | None:
    """None for format 1, which holds plain arrays."""
    path = folder / CATALOG
    if not path.exists():
        return None
    return Catalog.from_json(parse_document(path.read_bytes(), path, FORMAT_VERSION), path)
