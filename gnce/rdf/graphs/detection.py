"""Which format a file has. Its content decides; its extension settles what the content leaves open."""

import re
from pathlib import PurePosixPath

import pyoxigraph as oxigraph

from gnce.errors import GnceError
from gnce.rdf.files import open_bytes
from gnce.rdf.graphs.layouts import find_delimiter
from gnce.rdf.graphs.survey import declared_encoding
from gnce.rdf.terms import RDF

_EXTENSIONS = {
    "ntriples": ("nt", "ntriples"),
    "nquads": ("nq", "nquads"),
    "turtle": ("ttl", "turtle", "n3"),
    "trig": ("trig",),
    "rdfxml": ("rdf", "owl", "xml"),
    "jsonld": ("jsonld", "json"),
    "csv": ("csv",),
    "tsv": ("tsv", "tab"),
}
_SAMPLE_BYTES = 1 << 18
_HTML = re.compile(
    r"\s*(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)?<(?:!doctype\s+html|html|head|body|h1|title)[\s>]", re.I | re.S
)
_OPENINGS = {
    "rdfxml": re.compile(r"\s*<(?:\?xml|!DOCTYPE|!--|[\w:.-]+\s[^<>]*xmlns)"),
    "jsonld": re.compile(r"""\s*(?:\{\s*(?:"|\}\s*$)|\[\s*(?:\{|\]\s*$))"""),
    "gcare": re.compile(r"\s*(?:t[ \t]+#[^\n]*\s+)?v[ \t]+\d+(?:[ \t]+-?\d+)*\s+[ve][ \t]+\d"),
    "trig": re.compile(r"(?:\s|#[^\r\n]*+)*+(?:@?prefix\s+[^\s<:]*:\s*<|@?base\s*<)", re.IGNORECASE),
}


def read_sample(name: str, encoding: str | None) -> tuple[str, bool]:
    """A file's first lines, and whether they are all of it."""
    with open_bytes(name) as (file, _):
        start = file.read(_SAMPLE_BYTES)
    text = start.decode(declared_encoding(start) or encoding or "utf-8", "replace").removeprefix("\ufeff")
    text, is_whole = text.replace("\r\n", "\n").replace("\r", "\n"), len(start) < _SAMPLE_BYTES
    return text if is_whole else text.rpartition("\n")[0] or text, is_whole


def _by_extension(name: str) -> str | None:
    suffixes = [suffix[1:].lower() for suffix in PurePosixPath(name).suffixes[-2:]]
    return next((kind for suffix in suffixes[::-1] for kind, known in _EXTENSIONS.items() if suffix in known), None)


def _parse(text: str, syntax: oxigraph.RdfFormat, is_whole: bool = True) -> list[oxigraph.Quad] | None:
    quads: list[oxigraph.Quad] = []
    try:
        quads.extend(oxigraph.parse(text, syntax, lenient=True))
    except SyntaxError as error:
        is_at_the_cut = (error.end_lineno or 0) > text.count("\n")
        return quads if is_at_the_cut and not is_whole else None
    return quads


def detect_format(name: str, sample: str, is_whole: bool, is_strict: bool) -> str:
    hint = _by_extension(name)
    if sample.startswith("PAR1") and "\0" in sample:
        return "parquet"
    if _HTML.match(sample):
        raise GnceError(f"{name} is an HTML page, such as a failed download leaves, and no graph. Fetch it again.")
    if is_strict and hint:
        return hint
    for kind, opening in _OPENINGS.items():
        if opening.match(sample):
            if kind == "rdfxml" and RDF not in sample:
                raise GnceError(f"{name} is XML, but not RDF/XML: it starts {sample[:80]!r}. Fetch it again.")
            return kind
    return _detect_by_lines(name, sample, is_whole, hint)


def _detect_by_lines(name: str, sample: str, is_whole: bool, hint: str | None) -> str:
    lines = [line for line in sample.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    if not lines:
        return "trig" if hint in ("turtle", "trig") else "nquads"
    parsed = [_parse(line, oxigraph.RdfFormat.N_QUADS) for line in lines]
    good = [quads for quads in parsed if quads]
    as_turtle = _parse(sample, oxigraph.RdfFormat.TRIG, is_whole)
    if len(good) == len(parsed):
        # What starts like N-Triples may go on as Turtle.
        return "trig" if as_turtle and not is_whole and hint in ("turtle", "trig") else "nquads"
    if as_turtle is not None and (is_whole or len(as_turtle) > len(good)):
        return "trig"
    if not good and (delimiter := find_delimiter(sample)) and (hint in (None, "csv", "tsv") or len(lines) > 2):
        return "tsv" if delimiter == "\t" else "csv"
    if hint in ("turtle", "trig"):
        return "trig"
    if good or ("\0" not in sample and (hint in ("ntriples", "nquads") or re.match(r"<\w+:", lines[0]))):
        return "nquads"
    raise GnceError(
        f"{name} is in no format that gnce knows: it starts {sample[:80]!r}. It must be N-Triples, N-Quads, Turtle, "
        "TriG, RDF/XML, JSON-LD, G-CARE's text, Parquet, or TSV or CSV with three columns."
    )
