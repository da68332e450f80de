"""The triples with a blank node. A label holds within one reply, so all of a node's triples must come in one."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator

from gnce.errors import GnceError
from gnce.rdf.endpoint.client import Endpoint
from gnce.rdf.terms import XSD

Triple = tuple[str, str, str]

WITH_BLANK = "?s ?p ?o FILTER(isBlank(?s) || isBlank(?o))"
_NEIGHBOURS = "{ ?b ?q ?n } UNION { ?n ?q ?b } FILTER(isBlank(?b))"
BLANK_NODES = f"SELECT DISTINCT ?b {{ {_NEIGHBOURS} }}"
# A node's key follows from its neighbours, and so is the same in every reply. Nodes that touch another have none.
_NUMBER = f'<{XSD}integer>(CONCAT("0", SUBSTR(REPLACE(MD5(CONCAT(STR(?q), STR(?n))), "[a-f]", ""), 1, 9)))'
_KEY = f'IF(SUM(IF(isBlank(?n), 1, 0)) > 0, "linked", MD5(STR(SUM(IF(isBlank(?n), 0, {_NUMBER})))))'
_LONGEST_PREFIX = 8
_ROUNDS = 4


def _keyed(prefix: str) -> str:
    nodes = f'{{ SELECT ?b {{ {_NEIGHBOURS} }} GROUP BY ?b HAVING(STRSTARTS({_KEY}, "{prefix}")) }}'
    return f"{nodes} {{ ?b ?p ?o BIND(?b AS ?s) }} UNION {{ ?s ?p ?b BIND(?b AS ?o) }}"


def count_solutions(endpoint: Endpoint, select: str) -> int:
    rows = endpoint.select(f"SELECT (COUNT(*) AS ?n) {{ {select} }}")
    return whole_number(endpoint, rows[0].get("n", "") if rows else '"0"')


def whole_number(endpoint: Endpoint, literal: str) -> int:
    digits = literal[1:].partition('"')[0]
    if not digits.isdecimal():
        raise GnceError(f"{endpoint.url} gives {literal[:80]!r} for a count. It must support SPARQL 1.1's COUNT.")
    return int(digits)


def count_triples(endpoint: Endpoint, where: str) -> int:
    """Distinct, since a default graph that is a union of others may repeat them."""
    return count_solutions(endpoint, f"SELECT DISTINCT ?s ?p ?o {{ {where} }}")


def whole_reply(endpoint: Endpoint, prefix: str | None, expected: int) -> list[Triple] | None:
    """The triples of the nodes whose key starts so, or of all. None where the endpoint holds some back."""
    rows = endpoint.select(f"SELECT DISTINCT ?s ?p ?o {{ {WITH_BLANK if prefix is None else _keyed(prefix)} }}")
    triples = {(row["s"], row["p"], row["o"]) for row in rows if row.keys() >= set("spo")}
    return relabelled(sorted(triples)) if len(triples) == expected else None


def narrower(endpoint: Endpoint, prefix: str | None, expected: int) -> Iterator[tuple[str, int]]:
    """Split a reply that was capped. Yields each part's prefix and its number of triples."""
    if prefix is not None and (prefix == "linked" or len(prefix) == _LONGEST_PREFIX):
        raise GnceError(
            f"{endpoint.url} caps its replies, and {expected:,} triples with blank nodes must come in one, since "
            "a blank node's label holds only within a reply. Raise the endpoint's limit, or give gnce a dump."
        )
    for part in ["linked"] * (prefix is None) + [(prefix or "") + digit for digit in "0123456789abcdef"]:
        yield part, count_triples(endpoint, _keyed(part))


def _digest(value: object) -> str:
    return hashlib.blake2b(repr(value).encode(errors="replace"), digest_size=12).hexdigest()


def relabelled(triples: list[Triple]) -> list[Triple]:
    """Label each node by its surroundings, so that an unchanged graph is read the same whatever the reply's labels.

    Nodes that look alike have one key, and so come in one reply, where they are numbered.
    """
    colours = {node: "" for s, _, o in triples for node in (s, o) if node.startswith("_:")}
    for _ in range(_ROUNDS):
        around = defaultdict(list)
        for subject, predicate, target in triples:
            around[subject].append((0, predicate, colours.get(target, target)))
            around[target].append((1, predicate, colours.get(subject, subject)))
        colours = {node: _digest(sorted(around[node])) for node in colours}
    seen: Counter[str] = Counter()
    labels = {}
    for node, colour in colours.items():
        labels[node] = f"_:{colour}n{seen[colour]}"
        seen[colour] += 1
    return sorted((labels.get(s, s), p, labels.get(o, o)) for s, p, o in triples)
