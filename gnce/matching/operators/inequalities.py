"""Count a basic graph pattern under filters ?a != ?b without listing its solutions, by inclusion and exclusion.

count(P with a != b) = count(P) - count(P with a and b as one variable). Applied to each filter in turn, that gives a
sum over partitions of the variables, each term of which is a plain count. Subgraph isomorphism is the usual case.
"""

import functools
import time
from collections import Counter

from gnce.config.limits import MAX_PATTERNS
from gnce.matching.deadlines import OutOfTimeError
from gnce.matching.graph import Graph
from gnce.sparql.algebra import Call, Group, Triple
from gnce.sparql.query import Query
from gnce.sparql.scopes import conjuncts

_MOST_PARTITIONS = 20_000


def _atoms(group: Group) -> list[str]:
    triples = [part for part in group.parts if isinstance(part, Triple) and isinstance(part.predicate, str)]
    return [str(atom) for triple in triples for atom in (triple.subject, triple.predicate, triple.object)]


def excludes_only(group: Group) -> bool:
    """Whether it is a basic graph pattern under such filters. One side must be no literal, since 1 = 1.0."""
    atoms = _atoms(group)
    variables, resources = {atom for atom in atoms if atom[0] == "?"}, {*atoms[::3], *atoms[1::3]}
    return len(atoms) == 3 * len(group.parts) <= 3 * MAX_PATTERNS and all(
        isinstance(test, Call)
        and test.name == "!="
        and variables >= set(test.arguments)
        and resources & set(test.arguments)
        for test in conjuncts(group.filters)
    )


def count_by_exclusion(graph: Graph, group: Group, deadline: float) -> int | None:
    """None where there are too many partitions."""
    atoms = _atoms(group)
    variables = sorted({atom for atom in atoms if atom[0] == "?"})
    pairs = [map(str, test.arguments) for test in conjuncts(group.filters) if isinstance(test, Call)]

    @functools.cache
    def count(partition: tuple[str, ...]) -> int:
        """A partition names the least variable of each variable's block."""
        renamed = dict(zip(variables, partition, strict=True))
        return graph.count(Query([renamed.get(atom, atom) for atom in atoms]), deadline)

    signs = Counter({tuple(variables): 1})
    for first, second in pairs:
        for partition, sign in list(signs.items()):
            kept, merged = sorted(partition[variables.index(variable)] for variable in (first, second))
            joined = tuple(kept if block == merged else block for block in partition)
            if time.monotonic() > deadline:
                raise OutOfTimeError
            if sign and count(joined):  # What has no solution has none once more is merged.
                signs[joined] -= sign
        if len(signs) > _MOST_PARTITIONS:
            return None
    return sum(sign * count(partition) for partition, sign in signs.items())
