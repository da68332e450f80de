"""What stored models rest on. If one of these must change, so must the format version, with old models still served."""

import zlib

import numpy as np
import pytest

from gnce.bgp.canonical import canonical_form
from gnce.bgp.outcomes import RUNS, Outcome, ProbeResult
from gnce.estimator.presets import preset_named
from gnce.estimator.presets.probe import describe
from gnce.summary.links import unfold
from gnce.summary.term_table import fingerprints
from tests.plain_graph import plain_graph
from tests.summaries import plain_counts

GRAPH = plain_graph([(f"<urn:{n}>", f"<urn:p{n % 2}>", f"<urn:{n * k % 37}>") for n in range(200) for k in (2, 3, 5)])
QUERY = [("?a", "<urn:p0>", "?b"), ("?b", "<urn:p1>", "?c"), ("?d", "<urn:p0>", "?c"), ("?d", "?p", "<urn:6>")]


def test_stored_dictionaries_and_canonical_forms_keep_their_hashes():
    assert zlib.crc32(GRAPH.dictionary.slots) == 338241501
    assert canonical_form(GRAPH.encode(QUERY)).tolist() == [[-5, 200, -2], [-2, 201, -3], [-1, -4, 166], [-1, 200, -3]]


def checksum(features):
    values = np.concatenate([[features.baseline, features.scale], features.of_query, features.of_patterns.ravel()])
    return values @ np.arange(1, len(values) + 1)


def test_the_summarys_features_keep_their_values():
    found = preset_named("summary").featurize(GRAPH.view(2), canonical_form(GRAPH.encode(QUERY)))
    assert checksum(found) == pytest.approx(1003.2137, rel=1e-5)


def test_the_same_runs_of_the_probe_give_the_same_features():
    best, other = Outcome(427.627941, 0.632727, 2, 2.663314, 1), Outcome(0.0, np.inf, 2, 3.579169, 1)
    result = ProbeResult(False, best.estimate, 0.795441, 2, best, other, best.estimate, np.inf, RUNS, 2)
    found = describe(GRAPH.view(2), canonical_form(GRAPH.encode(QUERY)), result, False)
    assert checksum(found._replace(of_query=found.of_query[:22])) == pytest.approx(1067.5607, rel=1e-5)
    assert not found.of_query[22:].any()


def test_a_summary_of_colours_keeps_its_fingerprints_and_features():
    assert fingerprints(GRAPH.dictionary, np.arange(1)).tolist() == [6531957832333214601]
    counts = plain_counts(GRAPH, np.arange(len(GRAPH.terms)) % 7)
    view = GRAPH.view(2)._replace(summary=unfold(counts, 4, counts.sizes > 0))
    query = canonical_form(GRAPH.encode([*QUERY[:3], ("?d", "<urn:p1>", "?a"), ("?d", "?p", "?e")]))
    assert checksum(preset_named("compact").featurize(view, query)) == pytest.approx(3614.321, rel=1e-5)
