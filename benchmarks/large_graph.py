"""A large graph with the skew of a small one: renamed copies that share its hubs and link to each other.

python -m benchmarks.large_graph wikidata.nt.gz FOLDER [--triples 100000000]

All copies share the predicates, the numbers and dates, and the hubs: the hundredth of the entities that most triples
point to. So a hub's degree grows with the graph, and the count of a query through one grows faster. A hub's own triples
are in the first copy alone. Of the links to other entities, a tenth lead into a random copy.
"""

import argparse
import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zstandard

from gnce.index.triple_blocks import Triples, text_bytes
from gnce.ingest.formats.ntriples import parse_lines
from gnce.ingest.lines import ByteRange, read_lines

_HUB_SHARE, _CROSSING_SHARE = 0.01, 0.1


class Original:
    def __init__(self, path: Path) -> None:
        parsed = map(parse_lines, read_lines(ByteRange(str(path.absolute())), path.name))
        terms, self.edges = Triples.from_tables([table.filter(table["subject"].is_valid()) for table in parsed])
        self.is_entity = ~np.asarray(pc.starts_with(terms, '"'))
        in_degrees = np.bincount(self.edges[2], minlength=len(terms)) * self.is_entity
        self.is_shared = ~self.is_entity & np.asarray(pc.ends_with(terms, ">"))
        self.is_shared[np.argsort(-in_degrees, kind="stable")[: int(_HUB_SHARE * self.is_entity.sum())]] = True
        self.is_shared[self.edges[1]] = True
        self.repeated = self.edges[:, ~self.is_shared[self.edges[0]]]
        # A copy's mark goes before an IRI's last bracket, or a literal's last quote.
        parts = pc.extract_regex(terms.cast(pa.string()), r'^(?P<head>.*?)(?P<tail>>|"[^"]*|)$')
        self.heads, self.tails = parts.flatten()

    def copies_for(self, triples: int) -> int:
        return 1 + max(math.ceil((triples - self.edges.shape[1]) / self.repeated.shape[1]), 0)

    def write_copy(self, folder: Path, copies: int, number: int) -> Path:
        edges, random = self.repeated if number else self.edges, np.random.default_rng(number)
        crosses = self.is_entity[edges[2]] & (random.random(edges.shape[1]) < _CROSSING_SHARE)
        owners = number, number, np.where(crosses, random.integers(copies, size=len(crosses)), number)
        marks, pieces = pa.array(["", *(f"-{copy}" for copy in range(1, copies))]), []
        for terms, owner, gap in zip(edges, owners, (" ", " ", " .\n"), strict=True):
            mark = marks.take(np.where(self.is_shared[terms], 0, owner))
            pieces += [self.heads.take(terms), mark, self.tails.take(terms), gap]
        path = folder / f"copy{number:03d}.nt.zst"
        path.write_bytes(zstandard.compress(text_bytes(pc.binary_join_element_wise(*pieces, ""))[0], 1))
        return path


def write_graph(source: Path, folder: Path, triples: int) -> Path:
    """With at least so many triples. A folder that is there already is taken as it is."""
    if not folder.exists():
        original, partial_folder = Original(source), folder.with_suffix(".partial")
        partial_folder.mkdir(parents=True, exist_ok=True)
        copies = original.copies_for(triples)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(partial(original.write_copy, partial_folder, copies), range(copies)))
        partial_folder.rename(folder)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="N-Triples")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--triples", type=int, default=100_000_000)
    arguments = parser.parse_args()
    write_graph(arguments.source, arguments.folder, arguments.triples)


if __name__ == "__main__":
    main()
