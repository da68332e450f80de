"""`gnce demo`: run the pipeline on a small graph, and show a few estimates beside their true counts."""

from collections.abc import Mapping, Sequence
from typing import Any

import gnce
from gnce.cli.answers import describe_estimate
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.lifecycle.building import run_stages
from gnce.rdf.demo_graph import NAMESPACE, write_demo_graph
from gnce.sparql.parsing import parse_any
from gnce.storage.locations import Location
from gnce.storage.stores import open_store
from gnce.workload.drawing import draw_locally

_SETTINGS = {"sample.queries": 20_000}
_PREFIX = f"PREFIX : <{NAMESPACE}> "
_QUERIES = [
    "SELECT * { ?paper :author ?who . ?who :worksAt :institute-fr0 }",
    "SELECT * { ?paper :author ?who ; :cites ?cited . ?who :citizenOf :de }",
    "SELECT * { ?paper :cites ?cited ; :author ?who . ?cited :author ?who }",
    "SELECT * { ?a :cites ?b . ?b :cites ?c . ?c :author ?who . ?who :interest ?topic }",
    "SELECT * { ?paper :cites+ :paper0 ; :year ?year ; :author ?who FILTER(?year >= 2020) "
    "OPTIONAL { ?who :interest ?topic } }",
    "SELECT * { ?who a :Student ; :advisor ?advisor . ?advisor :citizenOf :atlantis }",
]


def run_demo(
    own_graph: Sequence[Location], workdir: Location, overrides: Mapping[str, Any], force: bool = False
) -> None:
    built_in = open_store(workdir).root / "demo.nt"
    if not own_graph:
        write_demo_graph(built_in)
    index = run_stages(own_graph or built_in, workdir, _SETTINGS | dict(overrides), force=force).full_index()
    estimator, graph = gnce.load(workdir), Graph.open(index)
    if own_graph:
        drawn = draw_locally(index, ("star", "path", "tree", "cycle"), 2, 3, draws=50)
        prefix, texts = "", [graph.decode(patterns).to_sparql() for patterns in drawn[: len(_QUERIES)]]
    else:
        prefix, texts = _PREFIX, _QUERIES
    print(f"\n{prefix}".rstrip())
    for text in texts:
        query = prefix + text
        print(f"\n{text}\n  estimate    {describe_estimate(estimator.estimate(query).to_json())}")
        print(f"  true count  {count_query(graph, parse_any(query), rows=False):,}")
