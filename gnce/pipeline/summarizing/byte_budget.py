"""Share a byte budget among a summary's sketches, links and fingerprints, and the model's vectors."""

import json
import math
from typing import NamedTuple

import numpy as np

from gnce.errors import GnceError
from gnce.index.orders import POS, first_row, triple_count
from gnce.index.sorting import LOW_BITS
from gnce.index.statistics import ALL, predicate_count, predicate_ids, predicate_table, predicate_triples
from gnce.numeric import Array
from gnce.pipeline.summarizing.passes import Colouring, Passes, sketch_rows
from gnce.summary.files import (
    HEADER,
    LINKS,
    PREDICATES,
    TERMS,
    Header,
    Predicates,
    pack_links,
    pack_predicates,
    pack_terms,
)
from gnce.summary.sketches import Sketch
from gnce.summary.term_table import HASH_BITS, make_table

_VALUE_SAMPLES = 64
"""The most value samples of a predicate. More of them give filters finer selectivities, and cost bytes and time."""
_SKETCHES_SHARE = 0.12
"""The sketches' share of the room. What estimates of filters gain by it, links and fingerprints lose."""
_FEWEST_TRIPLES_FOR_TRIGRAMS = 32
"""A smaller predicate gets no trigrams, which saves bytes, and leaves searches of its text to a guess."""
_MOST_CLUSTERS, _MOST_LINKS = 8192, 750_000
"""The limits on any summary. Higher ones let a large budget buy more accuracy, and make each estimate slower."""
_MOST_LINKS_A_TRIPLE, _FEWEST_LINKS_ALLOWED = 0.55, 200
"""With more links, the summary would be little else than the triples. A tiny graph may still have 200."""
_LINKS_SHARE, _BYTES_A_TERM = 0.5, 3.2
"""Fingerprints are allotted so many bytes a term, but the links get at least this share of what both have. More for
links sharpens joins, and leaves more rare constants with no colour."""
_SPARE_BITS = (16, 8)
"""A fingerprint's bits beyond those that number the terms, with room and without. One unknown term in 2^bits is taken
for a known one."""
_FIRST_CLUSTERS, _USUAL_SLOPE = 1024, 0.3
"""Where the search for the number of clusters starts, and the first guess at the power by which links grow with it."""
_TRIALS, _FULL_ENOUGH = 5, 0.92
"""The search ends after so many colourings, or once the links fill this share of their room. Higher values waste fewer
bytes, and cost passes over the graph."""


class ByteBudget(NamedTuple):
    """A model's byte budget."""

    limit: int
    """The bytes of the whole model."""
    reserved: int
    """The bytes of the weights, the manifest and the files' headers."""
    a_vector: int
    """The bytes of one colour's vector."""


def _shrunk(sketch: Sketch, step: int, has_trigrams: bool) -> Sketch:
    """Return the sketch with only every step-th value sample, and perhaps without its trigrams."""
    samples = sketch.value_samples[min(step, len(sketch.value_samples)) // 2 :: step]
    return Sketch(samples, sketch.trigrams if has_trigrams else sketch.trigrams[:0])


def _packed_predicates(passes: Passes, room: float) -> bytes:
    """Pack the predicates, with sketches that shrink until they fit. The trigrams of small predicates go first."""
    graph, statistics = passes.graph, passes.graph.statistics
    names = [graph.term_text(term) for term in predicate_ids(statistics).tolist()]
    of_all = sketch_rows(
        graph, first_row(graph.index, POS, 0), first_row(graph.index, POS, graph.term_count), _VALUE_SAMPLES
    )
    sketches = [Sketch([], of_all.trigrams[:0]), of_all, *passes.sketches(_VALUE_SAMPLES)]
    for level in range(7):
        fewest, step = _FEWEST_TRIPLES_FOR_TRIGRAMS << 2 * level if level < 6 else math.inf, 1 << max(level - 1, 0)
        has_trigrams = predicate_triples(statistics, ALL) >= fewest
        kept = [_shrunk(own, step, has) for own, has in zip(sketches, has_trigrams, strict=True)]
        if len(packed := pack_predicates(Predicates(names, predicate_table(statistics), kept))) <= room:
            break
    return packed


def _finest_colouring(passes: Passes, room: float) -> tuple[Colouring, bytes]:
    """Return the colouring with the most clusters whose links fit, or else that with one, and its packed links.

    It is a secant search, on the assumption that links grow as a power of the clusters.
    """
    most_links = min(max(_MOST_LINKS_A_TRIPLE * triple_count(passes.graph.index), _FEWEST_LINKS_ALLOWED), _MOST_LINKS)
    neighbourhoods, clusters, best = passes.neighbourhoods(), _FIRST_CLUSTERS if room > 0 else 1, None
    loads: dict[int, float] = {}
    while True:
        colouring = passes.colouring(neighbourhoods, clusters)
        packed = pack_links(colouring.counts, colouring.singletons + colouring.clusters)
        load = loads[clusters] = max(len(packed) / max(room, 1), len(colouring.counts.link_keys) / most_links)
        if load <= 1 or clusters == 1:
            best = colouring, packed
        fitting = max((own for own in loads if loads[own] <= 1), default=0)
        too_many = min((own for own in loads if loads[own] > 1), default=_MOST_CLUSTERS + 1)
        if best and (too_many - fitting == 1 or len(loads) >= _TRIALS or _FULL_ENOUGH <= load <= 1):
            return best
        other = min(loads.keys() - {clusters}, key=lambda own: abs(math.log(own / clusters)), default=None)
        slope = math.log(load / loads[other]) / math.log(clusters / other) if other else _USUAL_SLOPE
        wanted = clusters * ((1 + _FULL_ENOUGH) / 2 / load) ** (1 / max(slope, _USUAL_SLOPE / 2))
        ceiling = too_many - 1 if best else too_many // 2
        clusters = max(min(round(wanted), ceiling), fitting + 1)


def _packed_terms(passes: Passes, colouring: Colouring, room: float) -> tuple[bytes, int]:
    """Return the packed fingerprints, and the bits of a short one.

    If not all terms fit, the colours with the fewest triples a term are left out.
    """
    (long, colours), counts = passes.fingerprints(colouring.colours), colouring.counts
    ends = counts.link_keys & LOW_BITS, counts.link_targets
    degrees = sum(np.bincount(end, counts.link_triples, len(counts.sizes)) for end in ends) / counts.sizes
    ranks = np.argsort(-degrees, kind="stable")
    before = np.empty(len(ranks), np.int64)
    before[ranks] = np.cumsum(np.bincount(colours, minlength=len(ranks))[ranks])

    def pack(terms: float, spare_bits: int) -> tuple[bytes, int]:
        bits = min(len(long).bit_length() + spare_bits, HASH_BITS)
        is_listed: Array = (before <= terms) & (terms > 0)
        return pack_terms(*make_table(long, colours, is_listed, bits)), bits

    for spare_bits in _SPARE_BITS:
        if len((packed := pack(len(long), spare_bits))[0]) <= room:
            return packed
    terms = float(len(long))
    while len(packed[0]) > room and terms > 0:
        terms = terms * 0.98 * max(room, 0) / len(packed[0]) - 1
        packed = pack(terms, _SPARE_BITS[-1])
    return packed


def _packed_files(passes: Passes, room: int) -> tuple[dict[str, bytes], Colouring, int]:
    """Return the files, which may overrun a tight room; their colouring; and the bits of a short fingerprint."""
    files = {PREDICATES: _packed_predicates(passes, _SKETCHES_SHARE * room)}
    left = room - len(files[PREDICATES])
    for_links = max(left - _BYTES_A_TERM * passes.graph.term_count, _LINKS_SHARE * left)
    colouring, files[LINKS] = _finest_colouring(passes, for_links)
    files[TERMS], bits = _packed_terms(passes, colouring, left - len(files[LINKS]))
    return files, colouring, bits


def summary_files(passes: Passes, budget: ByteBudget) -> dict[str, bytes]:
    """Return a summary's files by name. With vectors for `Header.vectors` colours, they fit into the budget."""
    predicates = predicate_count(passes.graph.statistics)
    room = budget.limit - budget.reserved - predicates * budget.a_vector
    for tried in sorted({max(room, 0), 0}, reverse=True):
        files, colouring, bits = _packed_files(passes, tried)
        if (left := room - sum(map(len, files.values()))) >= 0:
            break
    if left < 0:
        least = budget.limit - left
        raise GnceError(
            f"model.max_bytes is {budget.limit:,}, but the least model of this graph takes {least:,} bytes. "
            f"Use --set model.max_bytes={least}, or more. The default is 4 bytes a triple."
        )
    header = Header(
        equal_literals=list(passes.graph.equal_literals),
        predicates=predicates,
        hubs=colouring.singletons - predicates,
        clusters=colouring.clusters,
        fingerprint_bits=bits,
        vectors=min(predicates + left // budget.a_vector, colouring.singletons + colouring.clusters),
    )
    return files | {HEADER: json.dumps(header.to_json(), indent=2).encode()}
