import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyoxigraph
from hypothesis import strategies as st

from gnce.bgp.counting.scratch import new_scratch
from gnce.config.limits import SHAPES
from gnce.workload.drawing import draw_queries, new_recipe

GNCE = Path(sys.executable).with_name("gnce")
QUICK = {"sample.queries": 5000, "embed.epochs": 2, "train.epochs": 4, "probe.budget": 8, "label.audit": 2}
COMPACT = {"model.max_bytes": 90_000, "train.width": 32}
PREFIX = "PREFIX : <http://example.org/> "
EXCLUDED = [PREFIX + "SELECT * { ?a :cites ?b . ?b :author ?c }", PREFIX + "SELECT * { ?x :author ?y }"]


def gnce_command(*arguments):
    return subprocess.run([GNCE, *arguments], capture_output=True, text=True)


def set_flags(settings):
    return [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]


def write_workload(path, queries):
    path.write_text("".join(json.dumps({"query": q} if isinstance(q, str) else q) + "\n" for q in queries))
    return path


def oxigraph_store(triples):
    store = pyoxigraph.Store()
    store.load("".join(" ".join(triple) + " .\n" for triple in triples), pyoxigraph.RdfFormat.N_TRIPLES)
    return store


def oxigraph_count(store, patterns):
    where = " . ".join(" ".join(pattern) for pattern in patterns)
    return int(next(store.query(f"SELECT (COUNT(*) AS ?count) {{ {where} }}"))[0].value)


def drawn_queries(graph, draws, shapes=SHAPES, sizes=(1, 8), seed=99, hard_share=0.0):
    recipe = new_recipe(graph.statistics, [shape in shapes for shape in SHAPES], *sizes, seed, hard_share)
    arrays = graph.index, graph.statistics, graph.dictionary, new_scratch(graph.index)
    patterns, offsets, _ = draw_queries(*arrays, recipe, np.asarray(draws))
    return [query for query in np.split(patterns, offsets[1:-1]) if len(query)]


def spelled(graph, patterns):
    return [tuple(f"?v{-atom}" if atom < 0 else graph.terms[atom] for atom in row) for row in patterns.tolist()]


def disguised(patterns, random):
    """The same query with other names for its variables, and its patterns in another order."""
    names = sorted({atom for pattern in patterns for atom in pattern if atom[0] == "?"})
    renamed = dict(zip(names, random.sample([f"?n{number}" for number in range(len(names))], len(names)), strict=True))
    return random.sample([tuple(renamed.get(atom, atom) for atom in pattern) for pattern in patterns], len(patterns))


def rings_on_one_predicate():
    """Cycles of 2 to 9 patterns, in which every variable has the same surroundings."""
    return [(f"?r{size}_{n}", "?p", f"?r{size}_{(n + 1) % size}") for size in range(2, 10) for n in range(size)]


# Few terms, so that self-loops, repeated variables, cycles and predicates used as nodes are common.
_nodes = st.sampled_from([f"<urn:n{number}>" for number in range(5)] + ["<urn:p0>"])
_predicates = st.sampled_from(["<urn:p0>", "<urn:p1>", "<urn:p2>"])
_variables = st.sampled_from(["?a", "?b", "?c", "?d", "?e"])
_ends = st.one_of(_variables, _variables, _variables, _nodes)
small_graphs = st.sets(st.tuples(_nodes, _predicates, _nodes | st.just('"text"')), min_size=12, max_size=45)
small_queries = st.lists(
    st.tuples(_ends, st.one_of(_predicates, _predicates, _predicates, _variables), _ends), min_size=1, max_size=6
)

# Mostly on one predicate and with many cycles, as in benchmarks of subgraph matching.
_many_variables = st.sampled_from([f"?x{number}" for number in range(7)])
dense_queries = st.lists(
    st.tuples(_many_variables, st.sampled_from(["<urn:p0>", "<urn:p0>", "<urn:p1>"]), _many_variables).filter(
        lambda pattern: pattern[0] != pattern[2]
    ),
    min_size=5,
    max_size=12,
)


def undirected(pairs, predicate="<urn:p0>"):
    return [(f"<urn:n{a}>", predicate, f"<urn:n{b}>") for pair in pairs for a, b in (pair, pair[::-1]) if a != b]


def clique(size):
    return [(f"?x{a}", "<urn:p0>", f"?x{b}") for a in range(size) for b in range(a)]


def ring(size):
    return [(f"?x{number}", "<urn:p0>", f"?x{(number + 1) % size}") for number in range(size)]
