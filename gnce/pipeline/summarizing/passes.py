"""The passes over the graph. Each task takes stretches of the terms, from its node's copy of the index."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gnce.execute.graph import Graph
from gnce.index.opening import Locate
from gnce.index.orders import LOW_BITS, OPS, POS, SPO
from gnce.index.parts import pack_columns, unpack_columns
from gnce.index.sorting import paired, run_starts, summed
from gnce.index.statistics import IN_DEGREE, OCCURRENCES, PREDICATE_ROW
from gnce.numeric import Array
from gnce.pipeline.jobs import DRIVER, Sent
from gnce.pipeline.resources import Resources
from gnce.storage.local import SCRATCH, Store
from gnce.summary.colouring import (
    NO_COLOUR,
    Palette,
    Surroundings,
    colour_range,
    fit_palette,
    looks_of,
    no_surroundings,
    signatures,
)
from gnce.summary.links import Counts, distinct_links
from gnce.summary.sketches import Sketch, sketch_of
from gnce.summary.term_table import fingerprints

_ROWS_A_STRETCH = 1 << 20
_ROUGH_CLUSTERS = 2048
_SAMPLED_OBJECTS = 1024

ByteRange = tuple[int, int]
Work = Callable[[Graph, Array, ByteRange], Any]
"""From the graph, each term's colour, and the first and the end of some terms."""


class Colouring(NamedTuple):
    colours: Array
    """int32 (terms,)"""
    singles: int
    clusters: int
    counts: Counts


def _run_task(locate: Locate, store: Store, name: str, work: Work, stretches: Sequence[ByteRange]) -> Iterator[Sent]:
    graph, colours = Graph.open(locate), unpack_columns(store.read(name) or b"")["colours"].astype(np.int32)
    return ((DRIVER, (stretch, work(graph, colours, stretch))) for stretch in stretches)


def _colour(looks: Array, palette: Palette, graph: Graph, earlier: Array, stretch: ByteRange) -> Array:
    return colour_range(graph, no_surroundings(graph)._replace(colours=earlier, looks=looks), palette, *stretch)


def _sign_followers(graph: Graph, colours: Array, stretch: ByteRange) -> tuple[Array, Array, Array]:
    own = slice(*stretch)
    terms = stretch[0] + np.flatnonzero((colours[own] == NO_COLOUR) & (graph.statistics.terms[own, IN_DEGREE] > 0))
    return terms.astype(np.int32), *signatures(graph.index, colours, terms)


def _count(graph: Graph, colours: Array, stretch: ByteRange) -> list[Array]:
    """The links of the stretch's subjects, and then its groups with their holders on either side."""
    found: list[Array] = []
    for side in (SPO, OPS):
        offsets = graph.index.offsets[side, stretch[0] : stretch[1] + 1]
        nodes, rows = np.repeat(np.arange(*stretch), np.diff(offsets)), graph.index.rows[offsets[0] : offsets[-1]]
        keys = paired(graph.statistics.terms[rows >> 32, PREDICATE_ROW], colours[nodes])
        if side == SPO:
            found += distinct_links(keys, colours[rows & LOW_BITS].astype(np.int64), np.ones(len(rows), np.int64))
        found += np.unique(keys[run_starts(nodes, rows >> 32)], return_counts=True)
    return found


def _fingerprint(graph: Graph, colours: Array, stretch: ByteRange) -> tuple[Array, Array]:
    """Of the terms that are in the graph and are no predicates."""
    counts = graph.statistics.terms[slice(*stretch)]
    terms = stretch[0] + np.flatnonzero((counts[:, OCCURRENCES] > 0) & (counts[:, PREDICATE_ROW] == 0))
    return fingerprints(graph.dictionary, terms), colours[terms]


def sketch_rows(graph: Graph, borders: Array, stand_ins: int) -> Sketch:
    """Of the index's rows between two borders, which have the object as their second column."""
    first, end = borders.tolist()
    count = min(end - first, _SAMPLED_OBJECTS)
    objects = graph.index.rows[first + np.arange(count) * (end - first) // count] >> 32
    return sketch_of([graph.term_text(term) for term in objects.tolist()], stand_ins)


def _sketch(stand_ins: int, graph: Graph, _: Array, stretch: ByteRange) -> list[Sketch]:
    predicates = stretch[0] + np.flatnonzero(graph.statistics.terms[slice(*stretch), PREDICATE_ROW])
    return [sketch_rows(graph, graph.index.offsets[POS, term : term + 2], stand_ins) for term in predicates]


class Passes:
    def __init__(self, resources: Resources) -> None:
        self.graph, self._resources = Graph.open(resources.workdir.index()), resources
        offsets, rows = self.graph.index.offsets, len(self.graph.index.rows) // 2
        self._job = resources.job(rows // 2)
        stretches = max(rows // _ROWS_A_STRETCH, self._job.parts)
        before = offsets[SPO] + (offsets[OPS] - offsets[OPS, 0])
        borders = before.searchsorted(np.arange(1, stretches) * rows // stretches).tolist()
        self._stretches = list(pairwise(sorted({0, *borders, self.graph.term_count})))

    def _run(self, work: Work, colours: Array) -> list[Any]:
        """What it gives for each stretch, in order. The tasks are few, since each reads all the colours."""
        store, name, context = self._resources.store, f"{SCRATCH}/{uuid.uuid4().hex}", self._job.context
        store.write_bytes(name, pack_columns({"colours": colours}))
        tasks = min(self._resources.tasks(self._job.parts / 4) if context else 1, len(self._stretches))
        task = partial(_run_task, self._resources.shipped_index, store, name, work)
        reports = self._job.run([partial(task, self._stretches[number::tasks]) for number in range(tasks)])
        store.remove(name)
        return [found for _, found in sorted(reports, key=lambda report: report[0])]

    def _joined(self, work: Work, colours: Array) -> list[Array]:
        return list(map(np.concatenate, zip(*self._run(work, colours), strict=True)))

    def _colours(self, surroundings: Surroundings, palette: Palette) -> Array:
        return np.concatenate(self._run(partial(_colour, surroundings.looks, palette), surroundings.colours))

    def surroundings(self) -> Surroundings:
        """From a rough colouring by degrees alone."""
        bare = no_surroundings(self.graph)
        palette = fit_palette(self.graph, bare, _ROUGH_CLUSTERS)
        return bare._replace(colours=self._colours(bare, palette), looks=looks_of(self.graph, palette))

    def colouring(self, surroundings: Surroundings, clusters: int) -> Colouring:
        palette = fit_palette(self.graph, surroundings, clusters)
        colours = self._colours(surroundings, palette)
        # A small graph may have no cluster.
        is_used = np.bincount(colours[colours >= 0], minlength=palette.colours) > 0
        first_follower = int(is_used.sum())
        colours = np.append(np.cumsum(is_used) - 1, NO_COLOUR).astype(np.int32)[colours]
        followers, hashes, least = self._joined(_sign_followers, colours)
        order, is_first = np.lexsort((hashes, least)), np.zeros(len(followers), np.int32)
        is_first[run_starts(hashes[order], least[order])] = 1
        colours[followers[order]] = first_follower - 1 + np.cumsum(is_first)
        keys, targets, triples, *groups = self._joined(_count, colours)
        holders = np.concatenate([summed(*groups[:2])[1], summed(*groups[2:])[1]])
        counts = Counts(np.bincount(colours[colours >= 0]), *distinct_links(keys, targets, triples), holders)
        return Colouring(colours, len(palette.singles), first_follower - len(palette.singles), counts)

    def fingerprints(self, colours: Array) -> tuple[Array, Array]:
        """The long ones in order, and their colours."""
        long, own = self._joined(_fingerprint, colours)
        order = np.argsort(long)
        return long[order], own[order]

    def sketches(self, stand_ins: int) -> list[Sketch]:
        """One a predicate."""
        return [sketch for own in self._run(partial(_sketch, stand_ins), np.zeros(0, np.int32)) for sketch in own]
