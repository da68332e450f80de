"""Share a limit of bytes among the sketches, the links, the fingerprints and the vectors."""

import json
import math
from typing import NamedTuple

import numpy as np

from gnce.errors import GnceError
from gnce.index.orders import POS, triple_count
from gnce.index.statistics import PREDICATE_ROW, TRIPLES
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

_STAND_INS, _SKETCHES_SHARE, _FEWEST_TRIPLES_FOR_TRIGRAMS = 64, 0.12, 32
_MOST_CLUSTERS, _MOST_LINKS = 8192, 750_000
"""They bound an estimate's time, whatever the graph."""
_MOST_LINKS_A_TRIPLE, _FEWEST_LINKS_ALLOWED = 0.55, 200
"""With more, the summary would be little else than the triples."""
_LINKS_SHARE, _BYTES_A_TERM = 0.5, 3.2
_SPARE_BITS = (16, 8)
"""A fingerprint's bits beyond those that number the terms. One unknown term in 2^bits is taken for a known one."""
_FIRST_CLUSTERS, _TRIALS, _FULL_ENOUGH, _USUAL_SLOPE = 1024, 5, 0.92, 0.3


class Allowance(NamedTuple):
    """All are bytes."""

    limit: int
    reserved: int
    """For the weights, the manifest and the files' headers."""
    a_vector: int


def _fewer(sketch: Sketch, step: int, has_trigrams: bool) -> Sketch:
    stand_ins = sketch.stand_ins[min(step, len(sketch.stand_ins)) // 2 :: step]
    return Sketch(stand_ins, sketch.trigrams if has_trigrams else sketch.trigrams[:0])


def _packed_predicates(passes: Passes, room: float) -> bytes:
    """Sketches shrink to fit the room, the trigrams of small predicates first."""
    graph, statistics = passes.graph, passes.graph.statistics
    names = [graph.term_text(term) for term in np.flatnonzero(statistics.terms[:, PREDICATE_ROW]).tolist()]
    of_all = sketch_rows(graph, graph.index.offsets[POS, [0, -1]], _STAND_INS)
    sketches = [Sketch([], of_all.trigrams[:0]), of_all, *passes.sketches(_STAND_INS)]
    for level in range(7):
        fewest, step = _FEWEST_TRIPLES_FOR_TRIGRAMS << 2 * level if level < 6 else math.inf, 1 << max(level - 1, 0)
        has_trigrams = statistics.predicates[:, TRIPLES] >= fewest
        kept = [_fewer(own, step, has) for own, has in zip(sketches, has_trigrams, strict=True)]
        if len(packed := pack_predicates(Predicates(names, statistics.predicates, kept))) <= room:
            break
    return packed


def _finest(passes: Passes, room: float) -> tuple[Colouring, bytes]:
    """The colouring with the most clusters whose links fit, or else that with one. Links grow as a power of those."""
    most_links = min(max(_MOST_LINKS_A_TRIPLE * triple_count(passes.graph.index), _FEWEST_LINKS_ALLOWED), _MOST_LINKS)
    surroundings, clusters, best = passes.surroundings(), _FIRST_CLUSTERS if room > 0 else 1, None
    loads: dict[int, float] = {}
    while True:
        colouring = passes.colouring(surroundings, clusters)
        packed = pack_links(colouring.counts, colouring.singles + colouring.clusters)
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
    """With the bits of a fingerprint. If not all terms fit, those of the colours with the fewest triples a term go."""
    (long, colours), counts = passes.fingerprints(colouring.colours), colouring.counts
    ends = counts.link_keys & 0xFFFFFFFF, counts.link_targets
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


def _shared_out(passes: Passes, room: int) -> tuple[dict[str, bytes], Colouring, int]:
    """The files, which may overrun a tight room; their colouring; and the bits of a fingerprint."""
    files = {PREDICATES: _packed_predicates(passes, _SKETCHES_SHARE * room)}
    left = room - len(files[PREDICATES])
    for_links = max(left - _BYTES_A_TERM * passes.graph.term_count, _LINKS_SHARE * left)
    colouring, files[LINKS] = _finest(passes, for_links)
    files[TERMS], bits = _packed_terms(passes, colouring, left - len(files[LINKS]))
    return files, colouring, bits


def summary_files(passes: Passes, allowance: Allowance) -> dict[str, bytes]:
    """By name. With a vector for `Header.vectors` colours, they fit into the allowance."""
    predicates = len(passes.graph.statistics.predicates) - 2
    room = allowance.limit - allowance.reserved - predicates * allowance.a_vector
    for tried in sorted({max(room, 0), 0}, reverse=True):
        files, colouring, bits = _shared_out(passes, tried)
        if (left := room - sum(map(len, files.values()))) >= 0:
            break
    if left < 0:
        least = allowance.limit - left
        raise GnceError(
            f"model.max_bytes is {allowance.limit:,}, but the least model of this graph takes {least:,} bytes. "
            f"Use --set model.max_bytes={least}, or more. The default is 4 bytes a triple."
        )
    header = Header(
        equal_literals=list(passes.graph.equal_literals),
        predicates=predicates,
        hubs=colouring.singles - predicates,
        clusters=colouring.clusters,
        fingerprint_bits=bits,
        vectors=min(predicates + left // allowance.a_vector, colouring.singles + colouring.clusters),
    )
    return files | {HEADER: json.dumps(header.to_json(), indent=2).encode()}
