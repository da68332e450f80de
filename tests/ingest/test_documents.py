"""Documents with a fault, or in a dialect."""

import json
import random

import pytest

from gnce import GnceError
from gnce.rdf.terms import RDF_TYPE
from gnce.workload.files import read_records
from tests.graph_files import FORMATS, canonical
from tests.ingest.test_graph_formats import TRIPLES

GOOD = ':a{0} :p """two .\nlines""" ; # .\n  :q [ :r 1.5 ] .\n'
BAD = [
    ":a :p :Bath_(Maine) .\n",
    ':a :p :b ;\n :q "open .\n :c .\n',
    ":a x:p :b .\n",
    ":a :p .\n",
    "@prefix y <urn:> .\n",
]


@pytest.mark.parametrize("seed", range(20))
def test_a_bad_statement_costs_itself_and_nothing_else(read, seed):
    draw = random.Random(seed)
    good, bad = [GOOD.format(number) for number in range(draw.choice([3, 600]))], draw.sample(BAD, 2)
    opening, closing = draw.choice([("", ""), (":g {\n", "}\n")])
    whole = read(f"PREFIX : <urn:>\n{opening}{''.join(good)}{closing}").triples
    for statement in bad:
        good.insert(draw.randrange(len(good)), statement)
    text = f"PREFIX : <urn:>\n{opening}{''.join(good)}{closing}"
    with pytest.raises(GnceError, match="skip_bad_statements=true"):
        read(text)
    found = read(text, skip_bad_statements=True)
    assert (found.triples, len(found.rejected)) == (whole, 2 + (BAD[1] in bad))  # Its open string hides no dot.


@pytest.mark.parametrize("kind", ["ttl", "trig"])
def test_reading_past_errors_changes_nothing_where_there_are_none(read, kind):
    assert canonical(read(FORMATS[kind](TRIPLES), skip_bad_statements=True).triples) == canonical(TRIPLES)


@pytest.mark.parametrize(
    "quoting",
    [
        "<< <urn:a> <urn:p> <urn:b> >> <urn:since> '1' .",
        "<urn:x> <urn:says> << <urn:a> <urn:p> <urn:b> >> .",
        "<urn:x> <urn:says> <<( <urn:a> <urn:p> <urn:b> )>> .",
    ],
)
@pytest.mark.parametrize("prologue", ["", "@prefix : <urn:> .\n"])
def test_quoted_triples_are_set_aside(read, quoting, prologue):
    found = read(f'{prologue}<urn:a> <urn:p> "<< >>" .\n{quoting}\n<urn:b> <urn:p> <urn:c> .\n')
    assert (found.triples, bool(found.rejected)) == (
        {("<urn:a>", "<urn:p>", '"<< >>"'), ("<urn:b>", "<urn:p>", "<urn:c>")},
        True,
    )


def test_a_relative_prefix_stays_relative_unless_there_is_a_base(read):
    text = "@prefix : <#> .\n:me :knows <you> ."
    assert read(text).triples == {("<#me>", "<#knows>", "<you>")}
    assert read(text, base="urn:x/card").triples == {("<urn:x/card#me>", "<urn:x/card#knows>", "<urn:x/you>")}


def test_n3_is_named_where_it_is_more_than_turtle(read):
    with pytest.raises(GnceError, match="Of N3"):
        read("@prefix : <urn:> .\n{ :a :p :b } => { :b :p :a } .", "rules.n3")


def test_contexts_come_from_gnce_or_from_a_file(read, tmp_path):
    (tmp_path / "context").write_text('{"@context": {"size": "urn:size"}}')
    context, mapping = ["http://schema.org/", "urn:context"], {"urn:context": str(tmp_path / "context")}
    document = json.dumps({"@context": context, "@id": "urn:a", "@type": "Mill", "url": "urn:b", "size": "x"})
    properties = (RDF_TYPE, "<http://schema.org/Mill>"), ("<http://schema.org/url>", "<urn:b>"), ("<urn:size>", '"x"')
    for text in (document, f"{document}\n{document}\n"):
        assert read(text, contexts=mapping).triples == {("<urn:a>", *own) for own in properties}
    with pytest.raises(GnceError, match=r"ingest\.contexts"):
        read(document)


def test_rdf_json_is_read_as_such(read):
    objects = [{"value": "_:x", "type": "bnode"}, {"type": "literal", "value": "é", "lang": "FR"}]
    found = read(json.dumps({"urn:a": {"urn:p": objects}, "_:x": {"urn:p": [{"type": "uri", "value": "urn:a"}]}}))
    assert found.triples == {
        ("<urn:a>", "<urn:p>", "_:b1"),
        ("<urn:a>", "<urn:p>", '"é"@fr'),
        ("_:b1", "<urn:p>", "<urn:a>"),
    }


def test_the_format_of_subgraph_matching_is_a_graph_and_a_query(read, tmp_path):
    text, edge = "t 2 1\nv 0 5 1\nv 1 6 1\ne 0 1\n", "<gcare:e0>"
    types = [("0", RDF_TYPE, "<gcare:c5>"), ("1", RDF_TYPE, "<gcare:c6>")]
    edges = {("<gcare:v0>", edge, "<gcare:v1>"), ("<gcare:v1>", edge, "<gcare:v0>")}
    assert read(text).triples == edges | {(f"<gcare:v{v}>", *rest) for v, *rest in types}
    for name, content in (("queryset/dense/1.graph", text), ("true_homo/dense/1.graph", "4\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(content)
    for folder in ("queryset", "queryset/dense"):
        [record] = read_records(tmp_path / folder)
        assert (record.source, record.solutions) == (
            [*((f"?v{v}", *rest) for v, *rest in types), ("?v0", edge, "?v1")],
            4,
        )
