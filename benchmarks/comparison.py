"""Every estimator on a graph's stars, paths and complex queries, beside the means that the paper gives for its own.

python -m benchmarks.comparison WORKDIR WORKLOADS
"""

import argparse
from pathlib import Path

import gnce
from benchmarks.common import print_table, workload_files
from gnce import plots
from gnce.evaluation.comparison import Comparison, comparison_rows

# Schwabe and Acosta's mean q-errors on stars and on paths. Their GNCE is the preset `paper`, with a model a shape.
_NAMES = ("gnce", "wanderjoin", "impr", "jsub", "cset", "sumrdf", "lmkg", "lss")
_PUBLISHED = {
    "swdf": "1.42/12.5 129/2.2e5 141/7.4e5 169/3.7e5 94/1e47 130/2e5 3/1,820 1,187/1,187",
    "lubm": "1.22/1.14 232/389 237/429 409/414 904/6.3e11 233/3.9e8 2/2 283/179",
    "wikidata": "4.2/14 34,564/67,001 169,241/146,623 40,055/69,822 37,310/9e30 -/- 10,267/4,220 4,089/1,204",
}


def print_comparison(comparison: Comparison, graph: str) -> None:
    figures = next((text for name, text in _PUBLISHED.items() if graph.startswith(name)), "").split()
    published = {name: pair.replace("/", " / ") for name, pair in zip(_NAMES, figures, strict=False)}
    header, *rows = comparison_rows(comparison)
    print_table(
        [*header, "the paper: star / path"], ([f"`{name}`", *row, published.get(name, "")] for name, *row in rows)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--plot", type=Path, help="a file for the plot of accuracy against time")
    arguments = parser.parse_args()
    files = [workload_files(arguments.workloads)[name] for name in ("star", "path", "complex")]
    comparison = gnce.compare(arguments.workdir, files)
    print_comparison(comparison, arguments.workloads.resolve().name)
    if arguments.plot:
        plots.accuracy_against_time(comparison).savefig(arguments.plot, dpi=130)


if __name__ == "__main__":
    main()
