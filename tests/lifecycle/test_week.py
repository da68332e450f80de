"""A week of scheduled runs over the user's own Delta table."""

import json
import random

import pytest

import gnce
from gnce.bgp.counting.exact import Counter
from gnce.cli import main
from gnce.lifecycle.pruning import prune
from gnce.lifecycle.versions import describe_versions
from gnce.storage.decisions import read_decisions
from gnce.storage.workdir import Workdir, published_versions
from gnce.workload.files import read_workload
from tests.helpers import GNCE
from tests.lifecycle.test_updates import AUTHOR, CITES
from tests.plain_graph import plain_graph
from tests.runs import Run, loading_all_along, table_rows

pytestmark = pytest.mark.long
SETTINGS = {"sample.queries": 8000, "embed.epochs": 2, "train.epochs": 10, "train.width": 32, "train.batch_size": 64}
SETTINGS |= {"label.audit": 1, "featurize.min_cardinality": 1, "ingest.columns": "who,how,what"}


def test_a_week_shows_each_outcome(spark, triples, tmp_path):
    workdir, source, graph = tmp_path / "work", tmp_path / "source", set()

    def grow(more):
        graph.update(more)
        spark.createDataFrame([(1, *row) for row in more], "day int, who string, how string, what string").write.format(
            "delta"
        ).mode("append").save(str(source))

    def nightly(**options):
        decision = gnce.retrain(workdir, spark=spark, **options)
        print(json.dumps(decision))
        return decision

    grow(triples)
    gnce.run(source, workdir, spark=spark, preset="summary", settings=SETTINGS)
    assert nightly()["outcome"] == "unchanged"  # Monday.

    by_hand = ("<urn:by-hand>", CITES, "<urn:new>")
    grow([("<urn:new>", CITES, triples[0][0])])
    tuesday = nightly(add=spark.createDataFrame([by_hand], "who string, how string, what string"))
    assert (tuesday["outcome"], tuesday["live"], "candidate" in tuesday["scores"]) == ("updated", 2, False)

    # Wednesday: a new field of research, with other predicates and far more skew.
    chance, people = random.Random(0), sorted({o for _, p, o in triples if p == AUTHOR})
    pick = lambda: people[int(len(people) * chance.random() ** 4)]  # noqa: E731
    grow(
        [(pick(), f"<urn:link{n % 4}>", pick()) for n in range(2500)]
        + [(f"<urn:post{n % 900}>", f"<urn:about{n % 7}>", pick()) for n in range(5000)]
    )
    with Run(GNCE, "retrain", "--workdir", workdir) as killed:
        killed.wait_past("featurize")
        killed.kill()
    assert gnce.load(workdir).version == 2

    labelled = Workdir.open(workdir).state.stages["label"]
    with loading_all_along(workdir) as seen:
        thursday = nightly()
    assert (thursday["outcome"], thursday["started_from"], seen) == ("published", 2, {2, 3})
    assert "rose from" in thursday["reason"]
    assert Workdir.open(workdir).state.stages["label"] == labelled  # The killed run's work was kept.
    assert_labels_are_current(workdir, [*graph, by_hand], tmp_path)

    friday = nightly(force=True, settings={"train.learning_rate": 0.2, "train.epochs": 1})
    assert (friday["outcome"], friday["live"]) == ("refused", 3)
    assert friday["scores"]["candidate"]["geometric_mean"] > friday["scores"]["live"]["geometric_mean"]

    main(["rollback", "2", "--workdir", str(workdir)])  # Saturday.
    sunday = nightly()
    assert (sunday["outcome"], sunday["live"]) == ("unchanged", 2)

    outcomes = [decision.outcome for decision in read_decisions(Workdir.open(workdir))]
    assert outcomes == ["unchanged", "updated", "failed", "published", "refused", "rolled_back", "unchanged"]
    assert [model["scores"] for model in describe_versions(Workdir.open(workdir))][1] == tuesday["scores"]["live"]

    tables = {name: table_rows(workdir, name) for name in ("triples", "edges", "labels")}
    assert prune(workdir, 1, 0, {}, spark).details["files"] > 0
    assert (published_versions(Workdir.open(workdir)), gnce.load(workdir).version) == ([2, 3], 2)
    assert tables == {name: table_rows(workdir, name) for name in tables}
    assert sorted(tuple(row.values()) for row in tables["triples"]) == sorted([*graph, by_hand])


def assert_labels_are_current(workdir, triples, folder):
    main(["convert", "--workdir", str(workdir), "--to", "json", "--output", str(folder / "labelled.json")])
    entries, graph = read_workload(folder / "labelled.json"), plain_graph(triples)
    counter = Counter(graph.index, graph.statistics)
    assert len(entries) == SETTINGS["sample.queries"]
    assert all(entry.count in (None, counter.count(graph.encode(entry.query))) for entry in entries)
