"""A work directory's report: one HTML file about the live model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gnce.estimator.estimator import Estimator
from gnce.evaluation import figures
from gnce.evaluation.answers import answers_of, is_tested
from gnce.evaluation.comparison import Comparison, comparison_rows
from gnce.evaluation.metrics import figure, score
from gnce.evaluation.page import element, gallery, page, table, tiles
from gnce.graph.dictionary import term_text
from gnce.graph.statistics import MAX_IN, MAX_OUT, OBJECTS, PREDICATE_ROW, SUBJECTS, TRIPLES
from gnce.sparql.parsing import parse_query
from gnce.storage.versions import manifest_of
from gnce.storage.workdir import COMPARISON, REPORT, TESTED, Workdir

_LISTED = 10
_WHISKERS = "Above 1 is too high. The whiskers end at the 1st and 99th percentile."


def write_report(workdir: Workdir) -> None:
    estimator = Estimator(workdir.published_model(), verify=False)
    manifest, compared = manifest_of(workdir, estimator.version or 0), workdir.read(COMPARISON) or {}
    made = manifest["created"][:16].replace("T", " ")
    parts = [element("p", f"Preset {estimator.preset}, made {made} UTC by gnce {manifest['gnce_version']}.")]
    answers = answers_of(estimator, f"{workdir.store}/{TESTED}") if is_tested(workdir, estimator) else None
    parts += _accuracy(answers)
    if compared.get("version") == estimator.version:
        parts += _comparison(compared["estimators"])
    parts += [*_graph(estimator, manifest), *_pipeline(workdir), *(() if answers is None else _worst(answers))]
    workdir.store.write_text(REPORT, page(f"gnce report: model {estimator.version}", parts))


def _scores(answers: pd.DataFrame) -> dict[str, str]:
    scores = score(*(answers[name].to_numpy() for name in ("count", "value", "low", "high", "exact")))
    return (
        {"queries": f"{scores['n']:,}"}
        | {key: figure(scores[key]) for key in ("mean", "median", "p99", "max")}
        | {"exact": f"{scores['exact']:.0%}"}
        | {"in the interval": "-" if scores["coverage"] is None else f"{scores['coverage']:.0%}"}
    )


def _accuracy(answers: pd.DataFrame | None) -> Iterator[str]:
    yield element("h2", "Accuracy")
    if answers is None:
        yield element("p", "The graph has changed since the test queries were counted. gnce retrain counts new ones.")
        return
    yield element(
        "p", "The q-error, or factor by which an estimate is off, on sampled queries that training never saw."
    )
    yield tiles(_scores(answers))
    yield gallery(
        ("Estimate against truth.", "Counts of 0 are drawn at 1.", figures.estimate_against_truth(answers)),
        ("Interval coverage.", "Over the answers that are not exact.", figures.interval_coverage(answers)),
        ("Signed q-error by shape.", _WHISKERS, figures.signed_q_error(answers, "shape")),
        ("Signed q-error by size.", _WHISKERS, figures.signed_q_error(answers, "patterns")),
        ("q-error by true count.", "", figures.q_error(answers, "count")),
        ("q-error by size.", "", figures.q_error(answers, "patterns")),
    )
    rows = [[str(shape), *_scores(own).values()] for shape, own in answers.groupby("shape")]
    yield table([["shape", *_scores(answers)], *rows])


def _comparison(comparison: Comparison) -> Iterator[str]:
    ours = comparison["gnce"]
    yield element("h2", "Beside other estimators")
    yield element(
        "p",
        f"q-errors on the {ours['n']:,} queries of {', '.join(ours['workloads'])}. A query that an estimator cannot "
        "take, or times out on, has failed, and is scored as an estimate of 1. Sizes leave out the terms' text.",
    )
    yield table(comparison_rows(comparison))
    yield gallery(
        ("Accuracy against time.", "Lower left is better.", figures.accuracy_against_time(comparison)),
        ("Signed q-error by estimator.", _WHISKERS, figures.signed_q_error_by_estimator(comparison)),
    )


def _graph(estimator: Estimator, manifest: dict[str, Any]) -> Iterator[str]:
    statistics = estimator._model.evidence.statistics
    rows = statistics.terms[:, PREDICATE_ROW]
    largest = sorted(np.flatnonzero(rows).tolist(), key=lambda term: -statistics.predicates[rows[term], TRIPLES])
    columns = {"triples": TRIPLES, "subjects": SUBJECTS, "objects": OBJECTS, "most out": MAX_OUT, "most in": MAX_IN}
    yield element("h2", "The graph")
    size = sum(file["bytes"] for file in manifest["files"].values())
    profile = {key: f"{manifest['graph'][key]:,}" for key in ("triples", "nodes", "predicates")}
    yield tiles(profile | {"model size": f"{size / 1e6:,.1f} MB"})
    listed = [
        [term_text(estimator._dictionary, term)]
        + [f"{statistics.predicates[rows[term], column]:,.0f}" for column in columns.values()]
        for term in largest[:_LISTED]
    ]
    yield table([["largest predicates", *columns], *listed])


def _pipeline(workdir: Workdir) -> Iterator[str]:
    yield element("h2", "The pipeline")
    yield gallery(
        ("Stage times.", "Of each stage, when it last ran.", figures.stage_times(str(workdir.store))),
        ("The last training.", "The best epoch in validation is kept.", figures.training_curve(str(workdir.store))),
    )


def _worst(answers: pd.DataFrame) -> Iterator[str]:
    yield element("h2", "The worst queries")
    for row in answers.nlargest(_LISTED, "q_error").to_dict("records"):
        estimate, count = (f"{row[key]:,.0f}" if row[key] < 1e15 else f"{row[key]:.2e}" for key in ("value", "count"))
        yield element(
            "div", f"q-error {figure(row['q_error'])}: estimated {estimate}, counted {count} ({row['shape']})"
        )
        yield element("pre", " .\n".join(map(" ".join, parse_query(row["query"]).patterns)))
