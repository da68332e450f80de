"""The study of fine-tuning: train on the first four fifths of a workload, and score before and after on the rest."""

from typing import Any

from gnce.errors import GnceError
from gnce.estimator.estimator import Estimator
from gnce.evaluation.labelled import AnyQuery
from gnce.evaluation.metrics import SHOWN, figure, q_errors, summarize
from gnce.lifecycle.finetuning import tune
from gnce.studies.study import Study, Table, with_basic_patterns


def run(given: Study[AnyQuery]) -> dict[str, Any]:
    study = with_basic_patterns(given)
    queries, counts, _ = study.pooled()
    first = len(queries) * 4 // 5
    candidate = tune(study.run, study.estimator.model, queries[:first])
    if candidate is None:
        raise GnceError("The model has nothing to learn from these queries. Give some that it does not answer exactly.")
    return {"preset": study.estimator.preset, "would_publish": candidate.is_better} | {
        name: summarize(q_errors([answer.value for answer in model.estimate_many(queries[first:])], counts[first:]))
        for name, model in (("before", study.estimator), ("after", Estimator(candidate.folder)))
    }


def tables(result: dict[str, Any]) -> list[Table]:
    rows = [[name, *(figure(result[name][key]) for key in SHOWN)] for name in ("before", "after")]
    verdict = f"gnce finetune would {'publish' if result['would_publish'] else 'refuse'} this model."
    return [[[f"{result['preset']}, {result['after']['n']:,} queries", *SHOWN], *rows], [[verdict]]]
