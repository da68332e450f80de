"""The canonical form of RDF terms, in which two terms are the same exactly if their texts are.

It is N-Triples with the fewest escapes, no `xsd:string`, and language tags in lower case. It holds no line break.
"""

import re

from gnce.errors import QueryError

XSD = "http://www.w3.org/2001/XMLSchema#"
RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
RDF_TYPE = f"<{RDF}type>"
_XSD_STRING = f"<{XSD}string>"

IRI_CHARACTER = r'[^\x00-\x20<>"{}|^`\\]'
_NOT_IRI_CHARACTER = re.compile(IRI_CHARACTER.replace("^", "", 1))
_LITERAL_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "\\r"})
_ESCAPE = re.compile(r"\\(?:u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}|.|$)", re.DOTALL)
_ESCAPED = {"t": "\t", "b": "\b", "n": "\n", "r": "\r", "f": "\f", '"': '"', "'": "'", "\\": "\\"}
_LITERAL = re.compile(r'"((?:[^"\\]|\\.)*)"(?:@([A-Za-z]+(?:-+[A-Za-z0-9]+)*)|\^\^<([^<>]*)>)?', re.DOTALL)


def iri(value: str) -> str:
    """Write an IRI in canonical form, escaping the characters that N-Triples forbids in one."""
    return "<" + _NOT_IRI_CHARACTER.sub(lambda match: f"\\u{ord(match[0]):04X}", value) + ">"


def literal(value: str, language: str | None = None, datatype: str | None = None) -> str:
    """Write a literal in canonical form. The datatype is an IRI in canonical form.

    >>> literal("chat", language="FR")
    '"chat"@fr'
    """
    quoted = '"' + value.translate(_LITERAL_ESCAPES) + '"'
    if language:
        return f"{quoted}@{language.lower()}"
    return quoted if datatype in (None, _XSD_STRING) else f"{quoted}^^{datatype}"


def number(text: str) -> str:
    """Write a bare number as a literal. It keeps its lexical form, since patterns match terms and not values."""
    kind = "double" if "e" in text.lower() else "decimal" if "." in text else "integer"
    return f'"{text}"^^<{XSD}{kind}>'


def unescape(text: str) -> str:
    """Resolve the backslash escapes of N-Triples."""
    if "\\" not in text:
        return text
    try:
        # The round trip joins surrogate pairs, which Java programs write, and refuses lone halves.
        return _ESCAPE.sub(_resolve_escape, text).encode("utf-16", "surrogatepass").decode("utf-16")
    except (KeyError, ValueError, OverflowError):
        raise QueryError(f"{text[:80]!r} holds an escape that names no character. Write a backslash as \\\\.") from None


def _resolve_escape(match: re.Match[str]) -> str:
    body = match[0][1:]
    return chr(int(body[1:], 16)) if len(body) > 1 else _ESCAPED[body]


def canonical_term(term: str) -> str:
    """Bring an IRI or a literal in N-Triples form into canonical form."""
    if term.startswith("<") and term.endswith(">") and ">" not in term[:-1]:
        return iri(unescape(term[1:-1]))
    if match := _LITERAL.fullmatch(term):
        value, language, datatype = match.groups()
        return literal(unescape(value), language, None if datatype is None else iri(unescape(datatype)))
    raise QueryError(
        f'{term[:80]!r} is not a term. Write a variable as ?name, an IRI as <iri> and a literal as "text".'
    )
