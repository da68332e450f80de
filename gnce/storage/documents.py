"""gnce's JSON files, and the format versions that they carry."""

import json
from typing import Any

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
