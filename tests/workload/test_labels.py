import math

import numpy as np

from gnce.bgp.counting.exact import Counter
from gnce.bgp.probe.effort import Budget
from gnce.execute.counting import count_rows
from gnce.logical_plan.lowering import lower
from gnce.sparql.parsing import parse_whole
from gnce.sparql.query import NO_PREFIXES
from gnce.workload.labels import Label, Labeller, label_whole
from tests.helpers import PREFIX, drawn_queries


def test_past_the_limit_a_label_is_exact_or_is_marked_with_its_error(graph, monkeypatch):
    monkeypatch.setattr("gnce.workload.labels.LONG_PROBE", Budget(4))
    queries, counter = drawn_queries(graph, range(600), sizes=(3, 8)), Counter(graph.index, graph.statistics)
    flat = np.concatenate(queries), np.cumsum([0, *map(len, queries)])
    labels, counts_alone = (
        list(Labeller(graph.index, graph.statistics, 300, error).label_each(*flat)) for error in (0.3, 0)
    )
    errors = []
    for query, label in zip(queries, labels, strict=True):
        if label.estimate is None:
            assert label.exact in (None, counter.count(query))
        else:
            assert label.exact is None and 0 < label.standard_error <= 0.3
            errors.append(abs(math.log(label.estimate / counter.count(query))) / label.standard_error)
    assert len(errors) > 30
    assert np.mean(np.array(errors) < 3) > 0.9
    assert all(label.estimate is None for label in counts_alone)
    assert counts_alone.count(Label()) > labels.count(Label()) + len(errors)


def test_a_whole_querys_label_is_of_the_rows_that_it_returns(graph, monkeypatch):
    monkeypatch.setattr("gnce.workload.labels.LONG_PROBE", Budget(4))
    where = "{ ?a :cites ?b . ?b :author ?c . ?a :author ?d OPTIONAL { ?c :interest ?e } FILTER(STR(?c) < STR(?d)) }"
    query, limited = (parse_whole(f"{PREFIX} SELECT * {where} {end}", NO_PREFIXES) for end in ("OFFSET 50", "LIMIT 3"))
    label, count = label_whole(graph.opened, query, True, 10, 0.5), count_rows(graph.opened, lower(query, True))
    assert abs(math.log(label.estimate / count)) < 3 * label.standard_error
    assert label_whole(graph.opened, limited, True, 10, 0.5) == Label(3)
    assert label_whole(graph.opened, query, True, 10, 0) == Label()
