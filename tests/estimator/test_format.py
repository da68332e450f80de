"""What stored models rest on. If one of these must change, so must the format version, with old models still served."""

import zlib

import numpy as np
import pytest

from gnce.estimator.evidence import Evidence
from gnce.estimator.presets import preset_named
from gnce.matching.canonical import canonical_form
from tests.plain_graph import plain_graph

GRAPH = plain_graph([(f"<urn:{n}>", f"<urn:p{n % 2}>", f"<urn:{n * k % 37}>") for n in range(200) for k in (2, 3, 5)])
QUERY = [("?a", "<urn:p0>", "?b"), ("?b", "<urn:p1>", "?c"), ("?d", "<urn:p0>", "?c"), ("?d", "?p", "<urn:6>")]


def test_stored_dictionaries_and_canonical_forms_keep_their_hashes():
    assert zlib.crc32(GRAPH.dictionary.slots) == 338241501
    assert canonical_form(GRAPH.encode(QUERY)).tolist() == [[-5, 200, -2], [-2, 201, -3], [-1, -4, 166], [-1, 200, -3]]


@pytest.mark.parametrize(("preset", "expected"), [("summary", 1003.2137), ("probe", 1067.5607)])
def test_features_keep_their_values(preset, expected):
    evidence = Evidence(2, GRAPH.statistics, GRAPH.degrees, GRAPH.index)
    found = preset_named(preset).featurize(evidence, canonical_form(GRAPH.encode(QUERY)))
    values = np.concatenate([[found.baseline, found.scale], found.of_query, found.of_patterns.ravel()])
    assert values @ np.arange(1, len(values) + 1) == pytest.approx(expected, rel=1e-5)
