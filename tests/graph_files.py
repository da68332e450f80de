"""Graphs written as users have them, and read back by gnce's own steps with no Spark between."""

import bz2
import csv
import gzip
import io
import json
import lzma
from contextlib import redirect_stderr
from types import SimpleNamespace
from xml.sax.saxutils import escape, quoteattr

import pyarrow as pa
import pyoxigraph as oxigraph

from gnce.config.logs import messages_shown
from gnce.config.settings import IngestSettings
from gnce.ingest.preparing import format_of, lines_in, prepare
from gnce.rdf.terms import RDF, unescape


def read_graph(path, **options):
    settings, notices = IngestSettings(**options), io.StringIO()
    with redirect_stderr(notices), messages_shown():
        found = prepare(str(path), format_of(str(path), settings), settings)
        lines = list(lines_in(str(path), found))
    rows = found.dialect.parse(pa.array(lines, pa.binary())).to_pylist()
    return SimpleNamespace(
        triples={(row["subject"], row["predicate"], row["object"]) for row in rows if row["subject"]},
        rejected=sorted(row["row"] + 1 for row in rows if not row["subject"]),
        nonconforming=sum(bool(row["subject"] and row["problem"]) for row in rows),
        notices=notices.getvalue(),
    )


def ntriples(triples, ending=" .\n"):
    return "".join(" ".join(triple) + ending for triple in triples)


def canonical(triples):
    """Equal for graphs that differ only in their blank nodes' labels."""
    dataset = oxigraph.Dataset(oxigraph.parse(ntriples(triples), oxigraph.RdfFormat.N_TRIPLES, lenient=True))
    dataset.canonicalize(oxigraph.CanonicalizationAlgorithm.UNSTABLE)
    return set(map(str, dataset))


def _turtle(triples):
    lines, last = ["@prefix ex: <http://example.org/> ."], None
    for subject, predicate, target in sorted(triples):
        lines.append(
            f"; {predicate} {target}" if subject == last else f"{'.' * bool(last)} {subject} {predicate} {target}"
        )
        last = subject
    return "\n".join(lines) + " .\n"


def _literal_parts(term):
    text, _, suffix = term[1:].rpartition('"')
    return unescape(text), suffix[1:] if suffix[:1] == "@" else None, suffix[3:-1] if suffix[:1] == "^" else None


def _rdf_xml(triples):
    def node(term, attribute):
        return f'rdf:nodeID="n{term[2:]}"' if term[0] == "_" else f"rdf:{attribute}={quoteattr(unescape(term[1:-1]))}"

    lines = ['<?xml version="1.0"?>', f'<rdf:RDF xmlns:rdf="{RDF}">']
    for subject, predicate, target in triples:
        cut = max(map(predicate.rfind, "#/:")) + 1
        name, opening, text = f"p:{predicate[cut:-1]}", f"xmlns:p={quoteattr(predicate[1:cut])}", ""
        if target[0] == '"':
            text, language, datatype = _literal_parts(target)
            opening += f' xml:lang="{language}"' if language else f' rdf:datatype="{datatype}"' if datatype else ""
        else:
            opening += " " + node(target, "resource")
        content = escape(text, {"\r": "&#13;", "\n": "&#10;"})
        lines.append(
            f"<rdf:Description {node(subject, 'about')}><{name} {opening}>{content}</{name}></rdf:Description>"
        )
    return "\n".join([*lines, "</rdf:RDF>\n"])


def _json_ld(triples):
    def value(term):
        if term[0] != '"':
            return {"@id": term if term[0] == "_" else unescape(term[1:-1])}
        return {
            k: v for k, v in zip(("@value", "@language", "@type"), _literal_parts(term), strict=True) if v is not None
        }

    nodes = [{p[1:-1]: value(o)} | value(s) for s, p, o in triples]
    return json.dumps({"@graph": nodes, "@context": {}}, indent=1, ensure_ascii=False)


def _table(triples, **dialect):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **dialect).writerows(
        [("Head", "Tail", "Relation"), *((s, o, p) for s, p, o in triples)]
    )
    return text.getvalue()


FORMATS = {
    "nt": ntriples,
    "nq": lambda triples: ntriples(triples, " <urn:g> .\n") + ntriples(list(triples)[:3], " <urn:h> .\n"),
    "ttl": _turtle,
    "trig": lambda triples: "<urn:g> {\n" + _turtle(triples).partition("\n")[2] + "}\n",
    "rdf": _rdf_xml,
    "jsonld": _json_ld,
    "csv": lambda triples: "My graph;;\n" + _table(triples, delimiter=";"),
    "tsv": lambda triples: "".join("\t".join(term.replace("\t", "\\t") for term in row) + "\n" for row in triples),
}
ENCODINGS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode().removesuffix(b"\r\n"),
    "gzip": lambda text: gzip.compress(text.encode(), 1),
    "bzip2": lambda text: bz2.compress(text.encode(), 1),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
}
