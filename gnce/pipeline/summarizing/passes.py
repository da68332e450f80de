"""The passes over the graph that build a summary. Each task takes ranges of term ids, from its machine's index."""

import uuid
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gnce.execute.graph import Graph
from gnce.index.opening import Locate
from gnce.index.orders import OPS, POS, SPO, first_row, order_columns, second_at, term_range, triple_count
from gnce.index.parts import pack_columns, unpack_columns
from gnce.index.sorting import paired, run_starts, summed
from gnce.index.statistics import node_degree, occurrence_count, row_of_term
from gnce.numeric import Array
from gnce.pipeline.jobs import DRIVER, Sent
from gnce.pipeline.resources import Resources
from gnce.storage.local import SCRATCH, Store
from gnce.summary.colouring import (
    NO_COLOUR,
    Neighbourhoods,
    Palette,
    colour_range,
    colour_vectors_of,
    fit_palette,
    follower_signatures,
    no_neighbourhoods,
)
from gnce.summary.links import Counts, distinct_links
from gnce.summary.sketches import Sketch, sketch_of
from gnce.summary.term_table import fingerprints

_ROWS_A_RANGE = 1 << 20
"""The rows of SPO and OPS in one range of terms. More of them mean fewer results to merge, and more memory a task."""
_ROUGH_CLUSTERS = 2048
"""The clusters of the first round, by which neighbours are described. More are more precise, and take longer to fit."""
_SAMPLED_OBJECTS = 1024
"""The objects from which a predicate is sketched. More of them show rarer trigrams, and each is parsed in Python."""

_TermRange = tuple[int, int]
"""The first of some consecutive term ids, and their end."""
_Pass = Callable[[Graph, Array, _TermRange], Any]
"""A function of the graph, each term's colour, and a range of terms."""


class Colouring(NamedTuple):
    colours: Array
    """int32 (terms,): each term's colour."""
    singletons: int
    """The number of predicates and hubs."""
    clusters: int
    counts: Counts


def _run_task(locate: Locate, store: Store, name: str, function: _Pass, ranges: Sequence[_TermRange]) -> Iterator[Sent]:
    graph, colours = Graph.open(locate), unpack_columns(store.read(name) or b"")["colours"].astype(np.int32)
    return ((DRIVER, (term_ids, function(graph, colours, term_ids))) for term_ids in ranges)


def _colour(colour_vectors: Array, palette: Palette, graph: Graph, earlier: Array, term_ids: _TermRange) -> Array:
    return colour_range(
        graph, no_neighbourhoods(graph)._replace(colours=earlier, colour_vectors=colour_vectors), palette, *term_ids
    )


def _find_followers(graph: Graph, colours: Array, term_ids: _TermRange) -> tuple[Array, Array, Array]:
    """Return the range's objects that have no colour yet, and their two signatures."""
    own = slice(*term_ids)
    terms = term_ids[0] + np.flatnonzero((colours[own] == NO_COLOUR) & (node_degree(graph.statistics, own, 1) > 0))
    return terms.astype(np.int32), *follower_signatures(graph.index, colours, terms)


def _count(graph: Graph, colours: Array, term_ids: _TermRange) -> list[Array]:
    """Return three columns of the links of the range's subjects, and then, for each side, its groups and
    their holders.
    """
    found: list[Array] = []
    for side in (SPO, OPS):
        nodes, predicates, far = order_columns(graph.index, side, *term_ids)
        keys = paired(row_of_term(graph.statistics, predicates), colours[nodes])
        if side == SPO:
            found += distinct_links(keys, colours[far].astype(np.int64), np.ones(len(far), np.int64))
        found += np.unique(keys[run_starts(nodes, predicates)], return_counts=True)
    return found


def _fingerprint(graph: Graph, colours: Array, term_ids: _TermRange) -> tuple[Array, Array]:
    """Return the long fingerprints and the colours of the range's terms that are in the graph and are no predicates."""
    statistics, own = graph.statistics, slice(*term_ids)
    terms = term_ids[0] + np.flatnonzero((occurrence_count(statistics, own) > 0) & (row_of_term(statistics, own) == 0))
    return fingerprints(graph.dictionary, terms), colours[terms]


def sketch_rows(graph: Graph, first: int, end: int, samples: int) -> Sketch:
    """Sketch the objects of the rows [first, end) of POS, with up to so many value samples."""
    count = min(end - first, _SAMPLED_OBJECTS)
    objects = (second_at(graph.index, first + number * (end - first) // count) for number in range(count))
    return sketch_of([graph.term_text(term) for term in objects], samples)


def _sketch(samples: int, graph: Graph, _: Array, term_ids: _TermRange) -> list[Sketch]:
    predicates = term_ids[0] + np.flatnonzero(row_of_term(graph.statistics, slice(*term_ids)))
    return [sketch_rows(graph, *term_range(graph.index, POS, term), samples) for term in predicates.tolist()]


class Passes:
    """Runs each pass over ranges of terms that have about equally many triples."""

    def __init__(self, resources: Resources) -> None:
        self.graph, self._resources = Graph.open(resources.workdir.index()), resources
        index, rows = self.graph.index, 2 * triple_count(self.graph.index)
        self._job = resources.job(rows // 2)
        count = max(rows // _ROWS_A_RANGE, self._job.parts)

        def rows_before(term: int) -> int:
            return first_row(index, SPO, term) + first_row(index, OPS, term) - first_row(index, OPS, 0)

        terms = range(self.graph.term_count + 1)
        borders = [bisect_left(terms, part * rows // count, key=rows_before) for part in range(1, count)]
        self._ranges = list(pairwise(sorted({0, *borders, self.graph.term_count})))

    def _run(self, function: _Pass, colours: Array) -> list[Any]:
        """Return the function's result for each range, in order. The tasks are few, since each reads all the
        colours.
        """
        store, name, context = self._resources.store, f"{SCRATCH}/{uuid.uuid4().hex}", self._job.context
        store.write_bytes(name, pack_columns({"colours": colours}))
        tasks = min(self._resources.tasks(self._job.parts / 4) if context else 1, len(self._ranges))
        task = partial(_run_task, self._resources.shipped_index, store, name, function)
        reports = self._job.run([partial(task, self._ranges[number::tasks]) for number in range(tasks)])
        store.remove(name)
        return [found for _, found in sorted(reports, key=lambda report: report[0])]

    def _joined(self, function: _Pass, colours: Array) -> list[Array]:
        return list(map(np.concatenate, zip(*self._run(function, colours), strict=True)))

    def _colours(self, neighbourhoods: Neighbourhoods, palette: Palette) -> Array:
        return np.concatenate(
            self._run(partial(_colour, neighbourhoods.colour_vectors, palette), neighbourhoods.colours)
        )

    def neighbourhoods(self) -> Neighbourhoods:
        """Colour the nodes roughly, by their degrees alone, so that the next round can describe their neighbours."""
        bare = no_neighbourhoods(self.graph)
        palette = fit_palette(self.graph, bare, _ROUGH_CLUSTERS)
        return bare._replace(
            colours=self._colours(bare, palette), colour_vectors=colour_vectors_of(self.graph, palette)
        )

    def colouring(self, neighbourhoods: Neighbourhoods, clusters: int) -> Colouring:
        """Colour all terms, with at most so many clusters, and count the links between the colours."""
        palette = fit_palette(self.graph, neighbourhoods, clusters)
        colours = self._colours(neighbourhoods, palette)
        # A small graph may have no cluster.
        is_used = np.bincount(colours[colours >= 0], minlength=palette.colours) > 0
        first_follower = int(is_used.sum())
        colours = np.append(np.cumsum(is_used) - 1, NO_COLOUR).astype(np.int32)[colours]
        followers, hashes, least = self._joined(_find_followers, colours)
        order, is_first = np.lexsort((hashes, least)), np.zeros(len(followers), np.int32)
        is_first[run_starts(hashes[order], least[order])] = 1
        colours[followers[order]] = first_follower - 1 + np.cumsum(is_first)
        keys, targets, triples, *groups = self._joined(_count, colours)
        holders = np.concatenate([summed(*groups[:2])[1], summed(*groups[2:])[1]])
        counts = Counts(np.bincount(colours[colours >= 0]), *distinct_links(keys, targets, triples), holders)
        return Colouring(colours, len(palette.singletons), first_follower - len(palette.singletons), counts)

    def fingerprints(self, colours: Array) -> tuple[Array, Array]:
        """Return the long fingerprints in ascending order, and their colours."""
        long, own = self._joined(_fingerprint, colours)
        order = np.argsort(long)
        return long[order], own[order]

    def sketches(self, samples: int) -> list[Sketch]:
        """Return a sketch for each predicate, with up to so many value samples."""
        return [sketch for own in self._run(partial(_sketch, samples), np.zeros(0, np.int32)) for sketch in own]
