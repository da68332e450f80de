"""The whole graph to one file of N-Triples, by way of pages on disk from which a later try goes on."""

import hashlib
import json
import shutil
import time
from array import array
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, starmap
from pathlib import Path

import numpy as np

from gnce.errors import GnceError
from gnce.rdf import terms
from gnce.rdf.endpoint import blank_nodes
from gnce.rdf.endpoint.blank_nodes import WITH_BLANK, Triple, count_solutions, count_triples, whole_number
from gnce.rdf.endpoint.client import Endpoint

_GROUND = "FILTER(!isBlank(?s) && !isBlank(?o))"
_KEPT_SECONDS = 6 * 3600  # Equal counts do not prove that a graph is the same, so old pages are not trusted.
_FORMAT_VERSION = 1


def _hash(text: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


class Downloader:
    def __init__(self, endpoint: Endpoint, folder: Path, page_size: int, progress: Callable[[str], None]) -> None:
        self._endpoint, self._folder, self._page_size, self._progress = endpoint, folder, page_size, progress

    def run(self, target: Path) -> str:
        """Returns a digest of the triples, which their order does not change."""
        census = self._census()
        self._keep_pages_of(census)
        digest = done = 0
        with target.open("wb") as file:
            ground = starmap(self._ground_pages, census["predicates"].items())
            for pages in chain([self._blank_pages(census)], ground):  # First, since they may be impossible to get.
                for line in _lines(pages):
                    file.write(line)
                    digest, done = digest + _hash(line), done + 1
                self._progress(f"{done:,} of {census['triples']:,} triples")
        if self._census() != census:
            raise self._inconsistent("its counts changed while it was read")
        return f"{digest:x}"

    def _census(self) -> dict:
        endpoint, predicates = self._endpoint, dict[str, int]()
        total, with_blank = count_triples(endpoint, "?s ?p ?o"), count_triples(endpoint, WITH_BLANK)
        counts = f"SELECT ?p (COUNT(*) AS ?n) {{ SELECT DISTINCT ?s ?p ?o {{ ?s ?p ?o {_GROUND} }} }} GROUP BY ?p"
        while sum(predicates.values()) < total - with_blank:
            rows = endpoint.select(f"{counts} ORDER BY ?p LIMIT {self._page_size} OFFSET {len(predicates)}")
            found = {row["p"]: whole_number(endpoint, row.get("n", "")) for row in rows if "p" in row}
            if found.keys() <= predicates.keys():
                break
            predicates |= found
        if (listed := sum(predicates.values()) + with_blank) != total:
            raise self._inconsistent(f"it counts {total:,} triples in all, but {listed:,} by predicate")
        nodes = count_solutions(endpoint, blank_nodes.BLANK_NODES) if with_blank else 0
        return {"triples": total, "with_blank": with_blank, "blank_nodes": nodes, "predicates": predicates}

    def _keep_pages_of(self, census: dict) -> None:
        record, text = self._folder / "census.json", json.dumps({"format_version": _FORMAT_VERSION, **census})
        if not (
            record.exists() and record.read_text() == text and time.time() - record.stat().st_mtime < _KEPT_SECONDS
        ):
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder.mkdir(parents=True)
            record.write_text(text)

    def _page(self, key: object, fetch: Callable[[], Iterable[Triple] | None]) -> Path | None:
        page = self._folder / f"{_hash(repr(key).encode()):x}.nt"
        if not page.exists():
            triples = fetch()
            if triples is None:
                return None
            partial = page.with_suffix(".partial")
            partial.write_bytes("".join(f"{s} {p} {o} .\n" for s, p, o in triples).encode(errors="surrogatepass"))
            partial.replace(page)
        return page

    def _ground_pages(self, predicate: str, expected: int) -> list[Path]:
        """Sorting is costly, and most servers keep one order without it. The count of distinct triples tells."""
        where = f"?s {predicate} ?o"
        if "\\" in predicate or ":" not in predicate or not predicate.isascii():  # No parser may take it as an IRI.
            where = f"?s ?p ?o FILTER(STR(?p) = {terms.literal(terms.unescape(predicate[1:-1]))})"
        for order in ("", "ORDER BY ?s STR(?o) LANG(?o) DATATYPE(?o) ?o"):
            pages, hashes = [], array("Q")
            while len(hashes) < expected:
                query = f"SELECT DISTINCT ?s ?o {{ {where} {_GROUND} }} {order} LIMIT {self._page_size}"
                page = self._page(
                    (predicate, order, len(hashes)), self._fetcher(f"{query} OFFSET {len(hashes)}", predicate)
                )
                if page is None:
                    break
                pages.append(page)
                hashes.extend(map(_hash, _lines([page])))
            distinct = len(np.unique(np.frombuffer(hashes, np.uint64)))
            if distinct == len(hashes) == expected:
                return pages
        for page in pages:
            page.unlink()
        raise GnceError(
            f"{self._endpoint.url} counts {expected:,} triples with {predicate}, but gives {distinct:,} distinct ones "
            "in pages. It caps its offsets, or its graph is changing. Run again, or give gnce a dump."
        )

    def _fetcher(self, query: str, predicate: str) -> Callable[[], list[Triple] | None]:
        def fetch() -> list[Triple] | None:
            rows = self._endpoint.select(query)
            return [(row["s"], predicate, row["o"]) for row in rows if row.keys() >= {"s", "o"}] or None

        return fetch

    def _blank_replies(self, prefix: str | None, expected: int) -> Iterator[Path]:
        if expected:
            if page := self._page(prefix, lambda: blank_nodes.whole_reply(self._endpoint, prefix, expected)):
                yield page
            else:
                for part, count in blank_nodes.narrower(self._endpoint, prefix, expected):
                    yield from self._blank_replies(part, count)

    def _blank_pages(self, census: dict) -> list[Path]:
        """A node that two replies share, or two that got one label, would show in the number of nodes."""
        pages, nodes, triples = list(self._blank_replies(None, census["with_blank"])), set(), 0
        for line in _lines(pages):
            subject, _, target = line.split(b" ", 2)
            nodes |= {_hash(node.removesuffix(b" .\n")) for node in (subject, target) if node.startswith(b"_:")}
            triples += 1
        if (triples, len(nodes)) != (census["with_blank"], census["blank_nodes"]):
            raise self._inconsistent(
                f"it counts {census['blank_nodes']:,} blank nodes in {census['with_blank']:,} triples, "
                f"but gives {len(nodes):,} in {triples:,}"
            )
        return pages

    def _inconsistent(self, finding: str) -> GnceError:
        shutil.rmtree(self._folder, ignore_errors=True)
        return GnceError(
            f"{self._endpoint.url} did not give one whole graph: {finding}. "
            "Run again while nothing writes to it, or give gnce a dump."
        )


def _lines(pages: Iterable[Path]) -> Iterator[bytes]:
    for page in pages:
        with page.open("rb") as file:
            yield from file
