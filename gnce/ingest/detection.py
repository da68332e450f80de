"""Detects a file's format. Its content decides, and its extension settles what the content leaves open."""

import re
from pathlib import PurePosixPath

import pyoxigraph as oxigraph

from gnce.errors import GnceError
from gnce.ingest.formats.columns import SideFileError
from gnce.ingest.formats.layouts import find_delimiter, has_too_few_columns
from gnce.ingest.formats.turtle import may_be_turtle
from gnce.ingest.lines import NAME_THE_ENCODING
from gnce.rdf import gcare
from gnce.rdf.files import encoding_of, is_truncated_file, open_bytes, refuse_wide_text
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
SAMPLE_BYTES = 1 << 18
"""How much of a file's start is inspected. More guesses a format and a layout better, and costs time for each file."""
_HTML = re.compile(
    r"\s*(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)?<(?:!doctype\s+html|html|head|body|h1|title)[\s>]", re.I | re.S
)
_OPENINGS = {
    "rdfxml": re.compile(r"\s*<(?:\?xml|!DOCTYPE|!--|[\w:.-]+\s[^<>]*xmlns)"),
    "jsonld": re.compile(r"""\s*(?:\{\s*(?:"|\}\s*$)|\[\s*(?:\{|\]\s*$))"""),
    "gcare": re.compile(gcare.OPENING + r"+(?:[ \t]+-?\d+)*\s+[ve][ \t]+\d"),
    "trig": re.compile(r"(?:\s|#[^\r\n]*+)*+(?:@?prefix\s+[^\s<:]*:\s*<|@?base\s*<)", re.IGNORECASE),
}
_OTHER_XML = {
    r"<graphml": "GraphML",
    r"<TriX": "TriX",
    r"<sparql[\s>]": "a SPARQL result",
    r"<Ontology\s[^>]*>\s*(?:<!--.*?-->\s*)?<(?:Prefix|Import|Annotation|Declaration)[\s>]": "OWL/XML",
}
_OTHER_JSON = {
    r'"type"\s*:\s*"(?:node|relationship)"': "an export of Neo4j",
    r'"bindings"\s*:': "a SPARQL result",
    r'"claims"\s*:': "Wikidata's own",
}
_RDF_JSON = re.compile(r'\s*\{\s*"[^"@][^"]*"\s*:\s*\{\s*"[^"]*:[^"]*"\s*:\s*\[\s*\{\s*"(?:type|value|lang|datatype)"')
_SIGN_OF_JSON_LD = re.compile(r'"@(?:context|id|graph|type)"|\A[\s\[]*(?:\{\s*"\w+:|\{?\s*[]}][\s\]]*\Z)')
LINES_OF_TURTLE = "turtle in lines"
"""The format of a file that is named as Turtle but starts as N-Triples, and so may be parsed line by line."""


def read_sample(name: str, encoding: str | None) -> tuple[str, bool]:
    """Return a file's first lines, and whether they are all of it.

    Bytes that do not decode are replaced, since the format may not be text at all.
    """
    with open_bytes(name) as (file, _):
        start = file.read(SAMPLE_BYTES)
    encoding = encoding_of(start, encoding)
    text = start.decode(encoding, "replace").removeprefix("\ufeff")
    refuse_wide_text(name, text, encoding, NAME_THE_ENCODING)
    text, is_complete = text.replace("\r\n", "\n").replace("\r", "\n"), len(start) < SAMPLE_BYTES
    is_complete = is_complete and not is_truncated_file(name)
    return text if is_complete else text.rpartition("\n")[0] or text, is_complete


def _by_extension(name: str) -> str | None:
    suffixes = [suffix[1:].lower() for suffix in PurePosixPath(name).suffixes[-2:]]
    return next((kind for suffix in suffixes[::-1] for kind, known in _EXTENSIONS.items() if suffix in known), None)


def _parse(text: str, syntax: oxigraph.RdfFormat, is_complete: bool = True) -> list[oxigraph.Quad] | None:
    """Parse leniently. Returns None on a syntax error, unless that lies where the sample was cut."""
    quads: list[oxigraph.Quad] = []
    try:
        quads.extend(oxigraph.parse(text, syntax, lenient=True))
    except SyntaxError as error:
        is_at_truncation = (error.end_lineno or 0) > text.count("\n")
        return quads if is_at_truncation and not is_complete else None
    return quads


def detect_format(name: str, sample: str, is_complete: bool, is_strict: bool) -> str:
    """Return the format of the file that starts with `sample`, or raise an error that says what else it seems to be."""
    hint = _by_extension(name)
    if sample.startswith("PAR1") and "\0" in sample:
        return "parquet"
    if _HTML.match(sample):
        raise GnceError(f"{name} is an HTML page, such as a failed download leaves, and no graph. Fetch it again.")
    if is_strict and hint:
        return hint
    for kind, opening in _OPENINGS.items():
        if opening.match(sample):
            closer_look = {"rdfxml": _checked_xml, "jsonld": _json_kind}.get(kind)
            return closer_look(name, sample) if closer_look else kind
    return _detect_by_lines(name, sample, is_complete, hint)


def _checked_xml(name: str, sample: str) -> str:
    start = sample[:8192].partition(":RDF")[0]
    if other := next((kind for sign, kind in _OTHER_XML.items() if re.search(sign, start, re.DOTALL)), None):
        raise GnceError(f"{name} is {other}, and not RDF/XML. Export it as Turtle or N-Triples.")
    if RDF not in sample:
        raise GnceError(f"{name} is XML, but not RDF/XML: it starts {sample[:80]!r}. Check that it is the graph.")
    return "rdfxml"


def _json_kind(name: str, sample: str) -> str:
    if _RDF_JSON.match(sample):
        return "rdfjson"
    if _SIGN_OF_JSON_LD.search(sample):
        return "jsonld"
    other = next((f" It seems to be {kind}." for sign, kind in _OTHER_JSON.items() if re.search(sign, sample)), "")
    refusal = SideFileError if re.search(r"(meta|info|config|stat|2id)[^/]*\.json$", name, re.I) else GnceError
    raise refusal(
        f"{name} is JSON, but not JSON-LD: it has no @context or @id, and starts {sample[:60]!r}.{other} "
        "Give the graph as RDF, or as a table of triples."
    )


def _detect_by_lines(name: str, sample: str, is_complete: bool, hint: str | None) -> str:
    """Tell N-Quads, Turtle and tables apart by how many lines parse on their own. `hint` is from the extension."""
    lines = [line for line in sample.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    if not lines:
        return "trig" if hint in ("turtle", "trig") else "nquads"
    parsed = [_parse(line, oxigraph.RdfFormat.N_QUADS) for line in lines]
    good = [quads for quads in parsed if quads]
    bad = [line for line, quads in zip(lines, parsed, strict=True) if not quads]
    if len(good) > len(bad) and hint not in ("turtle", "trig") and all("<<" in line for line in bad):
        return "nquads"
    if len(good) > len(bad) and hint == "turtle" and not any(map(may_be_turtle, bad)):
        return LINES_OF_TURTLE
    turtle_quads = _parse(sample, oxigraph.RdfFormat.TRIG, is_complete)
    if not bad:
        return "trig" if turtle_quads and not is_complete and hint == "trig" else "nquads"
    if turtle_quads is not None and (is_complete or len(turtle_quads) > len(good)):
        return "trig"
    delimiter = None if good else find_delimiter(sample)
    if delimiter and (hint in (None, "csv", "tsv") or (len(lines) > 2 and delimiter != " ")):
        return "tsv" if delimiter == "\t" else "csv"
    if hint in ("turtle", "trig"):
        return "trig"
    if good or ("\0" not in sample and (hint in ("ntriples", "nquads") or re.match(r"<\w+:", lines[0]))):
        return "nquads"
    if has_too_few_columns(sample):
        raise SideFileError(f"{name} has fewer than three columns: it starts {sample[:60]!r}. Give a table of triples.")
    raise (SideFileError if PurePosixPath(name).name.startswith("_") else GnceError)(
        f"{name} is in no format that gnce knows: it starts {sample[:80]!r}. It must be N-Triples, N-Quads, Turtle, "
        "TriG, RDF/XML, JSON-LD, RDF/JSON, G-CARE's text, Parquet, or a table with three or more columns."
    )
