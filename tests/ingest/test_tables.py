"""Tables as other tools export them."""

import pytest

from gnce import GnceError
from gnce.rdf.terms import XSD, number

EDGES = {("<ada>", "<LIKES>", "<bo>"), ("<bo>", "<OWES>", "<cy>")}
A, P = "<http://e.org/a>", "<http://e.org/p>"


@pytest.mark.parametrize(
    "content",
    [
        ":START_ID,:END_ID,:TYPE\nada,bo,LIKES\nbo,cy,OWES\n",
        "who:START_ID(People);since:int;:END_ID(People);:TYPE;note\nada;1999;bo;LIKES;\nbo;;cy;OWES;\n",
        '"_id","_labels","name","type","_start","_end","_type","since"\n"ada",":Person","Ada","x",,,,\n'
        '"bo",":Person","Bo","y",,,,\n,,,,"ada","bo","LIKES","1999"\n,,,,"bo","cy","OWES",""\n',
        "~id,~from,~to,~label\ne1,ada,bo,LIKES\ne2,bo,cy,OWES\n",
        "from,to,how\nada,bo,LIKES\nbo,cy,OWES\n",
        "ada LIKES bo\nbo   OWES  cy\n",
    ],
)
def test_edges_are_read_with_the_right_predicate_and_shown(read, content):
    found = read(content, "edges.txt")
    assert (found.triples, found.rejected) == (EDGES, [])
    assert "\n  <ada> <LIKES> <bo>\n" in found.notices


@pytest.mark.parametrize(("name", "gap"), [("train2id.txt", " "), ("valid2id.txt", "\t"), ("1-n.txt", " ")])
def test_openke_has_the_relation_last(read, name, gap):
    found = read("3\n7 8 0\n8 9 0\n9 7 1\n".replace(" ", gap), name)
    assert (found.triples, found.rejected) == (
        {("<7>", "<0>", "<8>"), ("<8>", "<0>", "<9>"), ("<9>", "<1>", "<7>")},
        [],
    )


def test_a_doubtful_order_of_columns_is_refused_and_positions_settle_it(read):
    swapped = "".join(f"a{n}\tb{n}\tnear\n" for n in range(30))
    with pytest.raises(GnceError, match=r"ingest\.columns=1,3,2"):
        read(swapped)
    assert len(read(swapped, columns="1,2,3").triples) == len(read(swapped.replace("near", '"1"')).triples) == 30
    assert {triple[1] for triple in read(swapped, columns=[1, 3, 2]).triples} == {"<near>"}
    assert read(",0,1,2\n0,ada,bo,LIKES\n1,bo,cy,OWES\n", columns="0,2,1").triples == EDGES  # These are names.
    wide = "f1\tada\tLIKES\tbo\t\nf2\tbo\tOWES\tcy\t12\nf3\tada\tLIKES\tbo\n"
    with pytest.raises(GnceError, match="by position"):
        read(wide)
    assert read(wide, columns="2,3,4").triples == EDGES
    with pytest.raises(GnceError, match="columns 1 to 5"):
        read(wide, columns="2,3,9")


def test_kgtks_values_are_literals(read):
    values = {
        "Q5": ["<Q5>"],
        "Q5|Q6": ["<Q5>", "<Q6>"],
        r"'l\'eau'@fr": ['"l\'eau"@fr'],
        r'"a\|b"': ['"a|b"'],
        "+12": [number("12")],
        "7": [number("7")],
        "True": [f'"true"^^<{XSD}boolean>'],
        "^2001-02-03T00:00:00Z/11": [f'"2001-02-03T00:00:00Z"^^<{XSD}dateTime>'],
        "@48.1/11.5": ['"@48.1/11.5"'],
    }
    rows = "".join(f"Q{n}\tP1\t{cell}\te{n}\n" for n, cell in enumerate(values))
    expected = {(f"<Q{n}>", "<P1>", term) for n, terms in enumerate(values.values()) for term in terms}
    assert read(f"My edges\nNode1\tLabel\tNode2\tid\n{rows}").triples == expected


@pytest.mark.parametrize(
    ("content", "objects"),
    [
        (
            "s,p,o\n{a},{p},Ada\n{a},{p},Note: late\n{a},{p},mailto:a@e.org",
            ['"Ada"', '"Note: late"', "<mailto:a@e.org>"],
        ),
        ("?s\t?p\t?o\n<{a}>\t<{p}>\t-1.5\n<{a}>\t<{p}>\ttrue", [number("-1.5"), f'"true"^^<{XSD}boolean>']),
        ("{a}\t{p}\t{a} {p}\n{a}\t{p}\t{a}", [A, P]),
    ],
)
def test_a_bare_object_is_what_its_neighbours_make_it(read, content, objects):
    assert read(content.format(a=A[1:-1], p=P[1:-1])).triples == {(A, P, term) for term in objects}


@pytest.mark.parametrize("name", ['"Big"_Bo', '"Bo', '"Bo" and "Cy"'])
def test_between_tabs_a_name_may_start_with_a_quote(read, name):
    found = read(f"ada\tLIKES\tbo\n{name}\tplays\ttuba\nbo\tOWES\tcy\n")
    assert (len(found.triples - EDGES), len(found.triples), found.rejected) == (1, 3, [])


@pytest.mark.parametrize("content", ["ex:a,ex:id,ex:b\n", "ex:a,ex:id,ex:b\t\n"])
def test_a_graph_is_not_taken_for_a_side_file(read, content):
    assert read(content).triples == {("<ex:a>", "<ex:id>", "<ex:b>")}
