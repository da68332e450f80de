"""The pipeline on a small graph, and then a few estimates beside their true counts."""

from argparse import Namespace
from pathlib import Path

import gnce
from gnce.cli.asking import describe_estimate
from gnce.cli.building import choices_of
from gnce.errors import require_extras
from gnce.graph.arrays import map_arrays
from gnce.graph.dictionary import Dictionary, atom_texts, encode_atoms, pack_atoms
from gnce.matching.counting.exact import open_counter
from gnce.matching.sampling.local import draw_locally
from gnce.rdf.demo_graph import NAMESPACE, write_demo_graph
from gnce.sparql.parsing import parse_query
from gnce.sparql.query import Query
from gnce.storage.stores import open_store

_SETTINGS = {"sample.queries": 20_000}
_PREFIX = f"PREFIX : <{NAMESPACE}> "
_QUERIES = [
    "SELECT * { ?paper :author ?who . ?who :worksAt :institute-fr0 }",
    "SELECT * { ?paper :author ?who ; :cites ?cited . ?who :citizenOf :de }",
    "SELECT * { ?paper :cites ?cited ; :author ?who . ?cited :author ?who }",
    "SELECT * { ?a :cites ?b . ?b :cites ?c . ?c :author ?who . ?who :interest ?topic }",
    "SELECT * { ?who a :Student ; :advisor ?advisor . ?advisor :citizenOf :atlantis }",
]


def _sampled_queries(folder: Path, dictionary: Dictionary) -> list[str]:
    drawn = draw_locally(folder, ("star", "path", "tree", "cycle"), 2, 3, draws=50)
    return [Query(atom_texts(dictionary, query)).to_sparql() for query in drawn[: len(_QUERIES)]]


def demo(arguments: Namespace) -> None:
    require_extras("spark", "train")
    from gnce.pipeline.running import run_stages

    built_in = open_store(arguments.workdir).root / "demo.nt"
    if not arguments.graph:
        write_demo_graph(built_in)
    folder = run_stages(arguments.graph or built_in, arguments.workdir, _SETTINGS | choices_of(arguments)).full_index()
    estimator, counter, dictionary = (
        gnce.load(arguments.workdir),
        open_counter(folder),
        map_arrays(Dictionary, folder),
    )
    prefix, queries = ("", _sampled_queries(folder, dictionary)) if arguments.graph else (_PREFIX, _QUERIES)
    print(f"\n{prefix}".rstrip())
    for text in queries:
        query = parse_query(prefix + text)
        answer = estimator.estimate(query)
        figures = answer.value, answer.low, answer.high, answer.upper_bound
        print(f"\n{text}\n  estimate    {describe_estimate(*figures, answer.exact, list(answer.unknown_terms))}")
        print(f"  true count  {counter.count(encode_atoms(dictionary, pack_atoms(query.atoms))):,}")
