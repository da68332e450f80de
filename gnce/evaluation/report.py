"""A work directory's report: one HTML file about the live model. Its words and layout are in templates/report.html."""

import base64
import io
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gnce.estimator.estimator import Estimator
from gnce.evaluation import figures
from gnce.evaluation.comparison import Comparison, comparison_rows
from gnce.evaluation.figures import answers_of, is_tested
from gnce.evaluation.metrics import figure, rounded, score
from gnce.execute.graph import Graph
from gnce.index.statistics import distinct_nodes, max_degree, predicate_ids, predicate_triples, row_of_term
from gnce.sparql.parsing import parse_any
from gnce.sparql.query import Query
from gnce.storage.manifest import Manifest, Scores
from gnce.storage.workdir import COMPARISON, REPORT, TESTED, Workdir

_LISTED = 10
"""The rows in the lists of the worst answers and the largest predicates. More show more, in a longer report."""


def write_report(workdir: Workdir) -> None:
    estimator = Estimator(workdir.published_model(), verify=False)
    manifest, compared = estimator.model.manifest, workdir.read(COMPARISON) or {}
    answers = answers_of(estimator, f"{workdir.store}/{TESTED}", rows=True) if is_tested(workdir, estimator) else None
    page = load_template().render(
        model={
            "version": estimator.version,
            "preset": estimator.preset,
            "created": manifest.created[:16].replace("T", " "),
            "gnce_version": manifest.gnce_version,
        },
        accuracy=None if answers is None else _accuracy(answers, manifest),
        comparison=_comparison(compared["estimators"]) if compared.get("version") == estimator.version else None,
        graph=_graph(estimator.model.graph, manifest),
        stage_times=figures.stage_times(str(workdir.store)),
        training_curve=figures.training_curve(str(workdir.store)),
    )
    workdir.store.write_text(REPORT, page)


def load_template() -> jinja2.Template:
    """Load the template, even from a zip file. It escapes every value, so that a term or a workload's name
    stays text.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gnce.evaluation"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["data_uri"] = _data_uri
    return environment.get_template("report.html")


def _data_uri(drawing: Figure) -> str:
    svg = io.BytesIO()
    drawing.savefig(svg, format="svg", dpi=160, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _accuracy(answers: pd.DataFrame, manifest: Manifest) -> dict[str, Any]:
    scores = _scores(answers)
    by_shape = [[str(shape), *_scores(own).values()] for shape, own in answers.groupby("shape")]
    whole = [[name, *_shown(own).values()] for name, own in manifest.scores.items() if name.startswith("whole/")]
    return {
        "scores": scores,
        "against_truth": figures.estimate_against_truth(answers),
        "coverage": figures.interval_coverage(answers),
        "signed_by_shape": figures.signed_q_error(answers, "shape"),
        "signed_by_size": figures.signed_q_error(answers, "patterns"),
        "by_count": figures.q_error(answers, "count"),
        "by_size": figures.q_error(answers, "patterns"),
        "shape_rows": [["shape", *scores], *by_shape],
        "whole_rows": [["shape", *scores], *whole] if whole else None,
        "worst": [_bad_answer(row) for row in answers.nlargest(_LISTED, "q_error").to_dict("records")],
    }


def _scores(answers: pd.DataFrame) -> dict[str, str]:
    return _shown(score(*(answers[name].to_numpy() for name in ("count", "value", "low", "high", "exact"))))


def _shown(scores: Scores) -> dict[str, str]:
    return (
        {"queries": f"{scores['n']:,}"}
        | {key: figure(scores[key]) for key in ("mean", "median", "p99", "max")}
        | {"exact": f"{scores['exact']:.0%}"}
        | {"in the interval": "-" if scores["coverage"] is None else f"{scores['coverage']:.0%}"}
    )


def _bad_answer(row: dict[str, Any]) -> dict[str, Any]:
    query = parse_any(row["query"], rows=True)
    return {
        "q_error": figure(row["q_error"]),
        "estimate": rounded(row["value"]),
        "count": rounded(row["count"]),
        "shape": row["shape"],
        "patterns": list(map(" ".join, query.patterns)) if isinstance(query, Query) else [row["query"]],
    }


def _comparison(comparison: Comparison) -> dict[str, Any]:
    return {
        "query_count": f"{comparison['gnce']['n']:,}",
        "workloads": list(comparison["gnce"]["workloads"]),
        "rows": comparison_rows(comparison),
        "against_time": figures.accuracy_against_time(comparison),
        "signed": figures.signed_q_error_by_estimator(comparison),
    }


def _graph(graph: Graph, manifest: Manifest) -> dict[str, Any]:
    statistics = graph.statistics
    terms = predicate_ids(statistics)
    rows = row_of_term(statistics, terms)
    columns = {
        "triples": predicate_triples(statistics, rows),
        "subjects": distinct_nodes(statistics, rows, 0),
        "objects": distinct_nodes(statistics, rows, 1),
        "most out": max_degree(statistics, rows, 0),
        "most in": max_degree(statistics, rows, 1),
    }
    listed = [
        [graph.term_text(terms[number]), *(f"{column[number]:,.0f}" for column in columns.values())]
        for number in np.argsort(-columns["triples"], kind="stable")[:_LISTED]
    ]
    size = sum(file.bytes for file in manifest.files.values())
    profile = {key: f"{getattr(manifest.graph, key):,}" for key in ("triples", "nodes", "predicates")}
    return {
        "profile": profile | {"model size": f"{size / 1e6:,.1f} MB"},
        "predicate_rows": [["largest predicates", *columns], *listed],
    }
