"""Prefixes that hold in queries which do not declare them."""

import re
from collections.abc import Mapping

from gnce.errors import GnceError

_IRI = re.compile(r'[^\x00-\x20<>"{}|^`\\]*')


def checked_prefixes(prefixes: Mapping[str, str]) -> dict[str, str]:
    """Check that each prefix maps to an IRI, and return the prefixes without a trailing colon."""
    for name, iri in prefixes.items():
        if not (isinstance(name, str) and isinstance(iri, str) and _IRI.fullmatch(iri)):
            raise GnceError(f"The prefix {name!r} is {iri!r}, but it must be an IRI, such as http://example.org/")
    return {name.removesuffix(":"): iri for name, iri in prefixes.items()}
