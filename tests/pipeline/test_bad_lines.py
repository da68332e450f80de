"""The limit on lines that cannot be read."""

import pytest

from gnce import GnceError
from tests.graph_files import ntriples


def lines(good, bad=0, ending=" .\n"):
    return ntriples(((f"<urn:s{n}>", "<urn:p>", "<urn:o>") for n in range(good)), ending) + "<urn:s> <urn:p> .\n" * bad


@pytest.mark.parametrize(("good", "bad"), [(100, 100), (18, 1), (189, 11)])
def test_the_limit_holds_for_a_small_file(triples_of, good, bad):
    with pytest.raises(GnceError, match=rf"{bad} of {good + bad} lines .*line {good + 1}.*max_rejected_share"):
        triples_of("graph.nt", lines(good, bad))
    assert len(triples_of("graph.nt", lines(good, bad), max_rejected_share=0.5)) == good


def test_a_share_at_the_limit_passes(triples_of):
    assert len(triples_of("graph.nt", lines(19, 1))) == 19


@pytest.mark.parametrize("others", [1, 30])
def test_good_files_do_not_hide_a_broken_one(triples_of, tmp_path, others):
    (folder := tmp_path / "graph").mkdir()
    for number in range(others):
        (folder / f"{number}.nt").write_text(lines(3000 // others))
    (folder / "broken.nt").write_text(lines(30, 10))
    with pytest.raises(GnceError, match=r"10 of 40 lines of .*broken\.nt"):
        triples_of(folder)


def test_lines_of_other_graphs_count_as_good(triples_of):
    text = lines(100, 1, " <urn:other> .\n") + lines(2, 0, " <urn:chosen> .\n")
    assert len(triples_of("graph.nq", text, graphs="urn:chosen")) == 2
