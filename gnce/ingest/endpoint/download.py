"""Downloads an endpoint's graph into one file of N-Triples, and checks it against the endpoint's own counts.

Triples without blank nodes come in pages, one predicate at a time. The pages stay on disk, so a failed download
resumes. A blank node's label holds only within one reply, so all of a node's triples must come in the same reply. If
the endpoint caps its replies, the nodes are partitioned by the prefix of a key that the server computes from their
neighbours.
"""

import hashlib
import json
import logging
import re
import shutil
import time
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, starmap
from pathlib import Path

import numpy as np

from gnce.errors import GnceError
from gnce.ingest.endpoint.client import Endpoint
from gnce.rdf import terms
from gnce.storage.local import Store

_log = logging.getLogger(__name__)

Triple = tuple[str, str, str]

_GROUND = "FILTER(!isBlank(?s) && !isBlank(?o))"
_MAX_PAGE_AGE_SECONDS = 6 * 3600
"""Older pages are fetched again. Keeping them longer resumes more downloads, but risks mixing two versions of a graph
whose counts are equal.
"""
_FORMAT_VERSION = 1
_FLOATING = re.compile(rf'"\^\^<{terms.XSD}(?:double|float)>')

_WITH_BLANK = "?s ?p ?o FILTER(isBlank(?s) || isBlank(?o))"
_NEIGHBOURS = "{ ?b ?q ?n } UNION { ?n ?q ?b } FILTER(isBlank(?b))"
_BLANK_NODES = f"SELECT DISTINCT ?b {{ {_NEIGHBOURS} }}"
# A node's key is a hash of its neighbours, and so the same in every reply. Nodes next to a blank node share "linked".
_NUMBER = f'<{terms.XSD}integer>(CONCAT("0", SUBSTR(REPLACE(MD5(CONCAT(STR(?q), STR(?n))), "[a-f]", ""), 1, 9)))'
_KEY = f'IF(SUM(IF(isBlank(?n), 1, 0)) > 0, "linked", MD5(STR(SUM(IF(isBlank(?n), 0, {_NUMBER})))))'
_MAX_PREFIX_LENGTH = 8
"""Each digit splits a capped reply 16 ways. More cope with lower caps, and cost more queries before giving up."""
_REFINEMENT_ROUNDS = 4
"""More rounds tell apart blank nodes that differ only further away. Each costs one pass over their triples."""


class Downloader:
    """Downloads one graph. It keeps its pages in `folder`."""

    def __init__(self, endpoint: Endpoint, folder: Path, page_size: int, progress: Callable[[str], None]) -> None:
        self._endpoint, self._folder, self._page_size, self._progress = endpoint, folder, page_size, progress

    def run(self, target: Path) -> str:
        """Write the graph to `target`, and return a digest of its triples that does not depend on their order."""
        counts = self._count()
        has_system_triples = any("openlinksw.com/schemas/virtrdf#" in name for name in counts["predicates"])
        if has_system_triples and not self._endpoint.graphs:
            _log.warning(f"the graph of {self._endpoint.url} has Virtuoso's own triples. Name yours in ingest.graphs.")
        self._discard_stale_pages(counts)
        digest = done = 0
        with target.open("wb") as file:
            ground = starmap(self._ground_pages, counts["predicates"].items())
            for pages in chain([self._blank_pages(counts)], ground):  # First, since they may be impossible to get.
                for line in lines_of(pages):
                    file.write(line)
                    digest, done = digest + _hash(line), done + 1
                self._progress(f"{done:,} of {counts['triples']:,} triples")
        if self._count() != counts:
            raise self._inconsistent("its counts changed while it was read")
        return f"{digest:x}"

    def _count(self) -> dict:
        """Ask for the numbers of triples, of blank nodes and their triples, and of each predicate's other triples."""
        endpoint, predicates = self._endpoint, dict[str, int]()
        endpoint.check_graphs()
        total, with_blank = _count_triples(endpoint, "?s ?p ?o"), _count_triples(endpoint, _WITH_BLANK)
        by_predicate = f"SELECT ?p (COUNT(*) AS ?n) {{ SELECT DISTINCT ?s ?p ?o {{ ?s ?p ?o {_GROUND} }} }} GROUP BY ?p"
        while sum(predicates.values()) < total - with_blank:
            rows = endpoint.select(f"{by_predicate} ORDER BY ?p LIMIT {self._page_size} OFFSET {len(predicates)}")
            found = {row["p"]: _parse_count(endpoint, row.get("n", "")) for row in rows if "p" in row}
            if found.keys() <= predicates.keys():
                break
            predicates |= found
        if (listed := sum(predicates.values()) + with_blank) != total:
            raise self._inconsistent(f"it counts {total:,} triples in all, but {listed:,} by predicate")
        nodes = count_solutions(endpoint, _BLANK_NODES) if with_blank else 0
        return {"triples": total, "with_blank": with_blank, "blank_nodes": nodes, "predicates": predicates}

    def _discard_stale_pages(self, counts: dict) -> None:
        """Keep the pages of an earlier attempt only if it is recent and saw the same counts."""
        record, text = self._folder / "census.json", json.dumps({"format_version": _FORMAT_VERSION, **counts})
        if not (
            record.exists()
            and record.read_text() == text
            and time.time() - record.stat().st_mtime < _MAX_PAGE_AGE_SECONDS
        ):
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder.mkdir(parents=True)
            record.write_text(text)

    def _page(self, key: object, fetch: Callable[[], Iterable[Triple] | None]) -> Path | None:
        """Return the page for `key`, fetching it unless it is on disk. Returns None if `fetch` does."""
        page = self._folder / f"{_hash(repr(key).encode()):x}.nt"
        if not page.exists():
            triples = fetch()
            if triples is None:
                return None
            text = "".join(f"{s} {p} {o} .\n" for s, p, o in triples)
            # The parser rejects half a surrogate pair.
            Store(self._folder).write_bytes(page.name, text.encode(errors="backslashreplace"))
        return page

    def _ground_pages(self, predicate: str, expected: int) -> list[Path]:
        where = f"?s {predicate} ?o"
        if "\\" in predicate or ":" not in predicate or not predicate.isascii():  # No parser may take it as an IRI.
            where = f"?s ?p ?o FILTER(STR(?p) = {terms.literal(terms.unescape(predicate[1:-1]))})"
        return self._pages(f"{where} {_GROUND}", predicate, expected)

    def _pages(self, where: str, predicate: str | None, expected: int) -> list[Path]:
        """Fetch all the solutions of a pattern in pages.

        Sorting is costly, and most servers keep one order without it. So the pages are first fetched unsorted, and
        again sorted only if they do not hold `expected` distinct triples.
        """
        variables = "?s ?o" if predicate else "?s ?p ?o"
        unsorted = f"SELECT DISTINCT {variables} {{ {where} }}"
        # Virtuoso refuses to sort past its limit on rows, but for a subquery.
        in_order = (
            f"SELECT {variables} {{ {{ {unsorted} ORDER BY {variables[:-3]} STR(?o) LANG(?o) DATATYPE(?o) ?o }} }}"
        )
        for query in (unsorted, in_order):
            pages, hashes = [], array("Q")
            while len(hashes) < expected:
                paged = f"{query} LIMIT {self._page_size} OFFSET {len(hashes)}"
                if (page := self._page(paged, partial(self._fetch, paged, predicate))) is None:
                    break
                pages.append(page)
                hashes.extend(map(_hash, lines_of([page])))
            distinct = len(np.unique(np.frombuffer(hashes, np.uint64)))
            if distinct == len(hashes) == expected:
                return pages
        cause = "It caps its offsets, or its graph is changing. Run again, or give gnce a dump."
        if len(hashes) == expected and any(_FLOATING.search(line.decode()) for line in lines_of(pages)):
            cause = "It may be rounding numbers, so that different ones come back alike. Give gnce a dump."
        for page in pages:
            page.unlink()
        raise GnceError(
            f"{self._endpoint.url} counts {expected:,} triples with {predicate or 'blank nodes'}, but gives "
            f"{distinct:,} distinct ones in pages. {cause}"
        )

    def _fetch(self, query: str, predicate: str | None) -> list[Triple] | None:
        rows = self._endpoint.select(query)
        may_be_rounded = self._endpoint.is_virtuoso and any(_FLOATING.search(row.get("o", "")) for row in rows)
        if may_be_rounded:  # STR gives more digits than its JSON does.
            rows = self._endpoint.select(f'SELECT ?s ?p ?o (IF(isNumeric(?o), STR(?o), "") AS ?t) {{ {{ {query} }} }}')
            for row in rows:
                if datatype := _FLOATING.search(row.get("o", "")):
                    row["o"] = row["t"][: row["t"].rindex('"')] + datatype[0]
        complete = (row for row in rows if row.keys() >= set("so" if predicate else "spo"))
        return [(row["s"], predicate or row["p"], row["o"]) for row in complete] or None

    def _virtuoso_blank_pages(self, expected: int) -> list[Path]:
        """Fetch the triples with blank nodes in ordinary pages, since Virtuoso's labels hold across replies."""
        pages = self._pages(_WITH_BLANK, None, expected)
        triples = (line.decode().removesuffix(" .\n").split(" ", 2) for line in lines_of(pages))
        page = self._page("relabelled", lambda: _relabelled(sorted((s, p, o) for s, p, o in triples)))
        return [page] if page else []

    def _blank_replies(self, prefix: str | None, expected: int) -> Iterator[Path]:
        """Fetch the triples of the blank nodes whose key has this prefix, splitting it until each reply is complete."""
        if expected:
            if page := self._page(prefix, lambda: _fetch_blank_triples(self._endpoint, prefix, expected)):
                yield page
            else:
                for part, count in _split_prefix(self._endpoint, prefix, expected):
                    yield from self._blank_replies(part, count)

    def _blank_pages(self, counts: dict) -> list[Path]:
        """Fetch the triples with blank nodes. The number of nodes shows if any was split or merged."""
        expected, nodes, triples = counts["with_blank"], set(), 0
        if expected:  # Its label shows whether the server is Virtuoso.
            self._endpoint.select(f"SELECT ?s ?o {{ {_WITH_BLANK} }} LIMIT 1")
        if expected and self._endpoint.is_virtuoso:
            pages = self._virtuoso_blank_pages(expected)
        else:
            pages = list(self._blank_replies(None, expected))
        for line in lines_of(pages):
            subject, _, target = line.split(b" ", 2)
            nodes |= {_hash(node.removesuffix(b" .\n")) for node in (subject, target) if node.startswith(b"_:")}
            triples += 1
        if (triples, len(nodes)) != (counts["with_blank"], counts["blank_nodes"]):
            raise self._inconsistent(
                f"it counts {counts['blank_nodes']:,} blank nodes in {counts['with_blank']:,} triples, "
                f"but gives {len(nodes):,} in {triples:,}"
            )
        return pages

    def _inconsistent(self, finding: str) -> GnceError:
        shutil.rmtree(self._folder, ignore_errors=True)
        return GnceError(
            f"{self._endpoint.url} did not give one whole graph: {finding}. "
            "Run again while nothing writes to it, or give gnce a dump."
        )


def count_solutions(endpoint: Endpoint, select: str) -> int:
    rows = endpoint.select(f"SELECT (COUNT(*) AS ?n) {{ {select} }}")
    return _parse_count(endpoint, rows[0].get("n", "") if rows else '"0"')


def _count_triples(endpoint: Endpoint, where: str) -> int:
    """Count distinct triples, since a default graph that is a union of graphs may repeat them."""
    return count_solutions(endpoint, f"SELECT DISTINCT ?s ?p ?o {{ {where} }}")


def _parse_count(endpoint: Endpoint, literal: str) -> int:
    digits = literal[1:].partition('"')[0]
    if not digits.isdecimal():
        raise GnceError(f"{endpoint.url} gives {literal[:80]!r} for a count. It must support SPARQL 1.1's COUNT.")
    return int(digits)


def lines_of(pages: Iterable[Path]) -> Iterator[bytes]:
    for page in pages:
        with page.open("rb") as file:
            yield from file


def _hash(text: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


def _pattern_for_prefix(prefix: str) -> str:
    """Return a graph pattern for the triples of the blank nodes whose key has this prefix."""
    nodes = f'{{ SELECT ?b {{ {_NEIGHBOURS} }} GROUP BY ?b HAVING(STRSTARTS({_KEY}, "{prefix}")) }}'
    return f"{nodes} {{ ?b ?p ?o BIND(?b AS ?s) }} UNION {{ ?s ?p ?b BIND(?b AS ?o) }}"


def _fetch_blank_triples(endpoint: Endpoint, prefix: str | None, expected: int) -> list[Triple] | None:
    """Fetch in one reply the triples of the blank nodes whose key has this prefix, or of all for None.

    Returns None if the endpoint capped the reply.
    """
    rows = endpoint.select(
        f"SELECT DISTINCT ?s ?p ?o {{ {_WITH_BLANK if prefix is None else _pattern_for_prefix(prefix)} }}"
    )
    triples = {(row["s"], row["p"], row["o"]) for row in rows if row.keys() >= set("spo")}
    return _relabelled(sorted(triples)) if len(triples) == expected else None


def _split_prefix(endpoint: Endpoint, prefix: str | None, expected: int) -> Iterator[tuple[str, int]]:
    """Yield the longer prefixes into which a capped reply splits, each with its number of triples."""
    if prefix is not None and (prefix == "linked" or len(prefix) == _MAX_PREFIX_LENGTH):
        raise GnceError(
            f"{endpoint.url} caps its replies, and {expected:,} triples with blank nodes must come in one, since "
            "a blank node's label holds only within a reply. Raise the endpoint's limit, or give gnce a dump."
        )
    for part in ["linked"] * (prefix is None) + [(prefix or "") + digit for digit in "0123456789abcdef"]:
        yield part, _count_triples(endpoint, _pattern_for_prefix(part))


def _relabelled(triples: list[Triple]) -> list[Triple]:
    """Label blank nodes by colour refinement, so that the same graph gets the same labels whatever the reply's were.

    Nodes of one colour have the same key, and so come in one reply, within which they are numbered.
    """
    colours = {node: "" for s, _, o in triples for node in (s, o) if node.startswith("_:")}
    for _ in range(_REFINEMENT_ROUNDS):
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


def _digest(value: object) -> str:
    return hashlib.blake2b(repr(value).encode(errors="replace"), digest_size=12).hexdigest()
