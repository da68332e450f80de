"""gnce's JSON documents: the check of their format version, and dataclasses that are stored with one key a field."""

import dataclasses
import functools
import json
import types
import typing
from typing import Any, Self

from gnce.errors import GnceError


def parse_document(text: str | bytes, where: object, newest_format: int) -> dict[str, Any]:
    """Parse one of gnce's JSON files, refusing a format from a later release."""
    try:
        document = json.loads(text)
        version = int(document["format_version"])
    except (ValueError, TypeError, KeyError) as error:
        raise GnceError(
            f"{where} is damaged: it must be a JSON object with a format_version. Restore it from a copy."
        ) from error
    if version > newest_format:
        raise GnceError(
            f"{where} has format version {version}, but this gnce reads up to {newest_format}. Upgrade gnce."
        )
    return dict(document)


@dataclasses.dataclass(kw_only=True)
class Record:
    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, document: Any, where: object = "A record") -> Self:
        """Build a record. Unknown keys are ignored, and a field with a default may be missing."""
        try:
            return typing.cast(Self, _convert(cls, document))
        except (TypeError, AttributeError) as error:
            raise GnceError(f"{where} is damaged: {error}. Restore it from a copy.") from None


@functools.cache
def _field_types(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def _convert(kind: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:  # Only ever `X | None`.
        return None if value is None else _convert(arguments[0], value)
    if origin is dict:
        return {key: _convert(arguments[1], item) for key, item in value.items()}
    if origin is list:
        return [_convert(arguments[0], item) for item in value]
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        fields = _field_types(kind)
        return kind(**{name: _convert(fields[name], item) for name, item in value.items() if name in fields})
    return kind(*value) if hasattr(kind, "_fields") else value
