"""`gnce explain`: each basic graph pattern of any query, with its estimate."""

from argparse import Namespace
from typing import Any

from gnce.cli.asking import answer_records, describe_estimate, estimate_as_json, load_estimator, records_of
from gnce.config.limits import MAX_PATTERNS
from gnce.estimator.estimator import Estimator
from gnce.sparql.complete import Block
from gnce.sparql.outlines import outline_of
from gnce.sparql.query import Query


def _explain_block(estimator: Estimator, block: Block, open_world: bool) -> dict[str, Any]:
    query = Query(block.atoms)
    described = {"within": block.within, "triples": query.patterns}
    if "SERVICE" in block.within:
        return described | {"skipped": "it is for another endpoint's graph"}
    if len(query.patterns) > MAX_PATTERNS:
        return described | {"skipped": f"it has more than {MAX_PATTERNS} triple patterns"}
    answer = estimate_as_json(estimator.estimate(query, open_world=open_world))
    return described | {key: value for key, value in answer.items() if key != "left_out"}


def _describe(explained: dict[str, Any]) -> str:
    lines = []
    for pattern in explained["patterns"]:
        answer = f"no estimate, since {pattern['skipped']}" if "skipped" in pattern else describe_estimate(**pattern)
        lines.append(f"{' > '.join(pattern['within']) or 'WHERE'}: {answer}")
        lines += [f"    {' '.join(triple)}" for triple in pattern["triples"]]
    aside = ", ".join([*explained["constructs"], *explained["left_out"]])
    return "\n".join(
        [*(lines or ["The query has no triple pattern."]), *[f"Left out of these figures: {aside}"] * bool(aside)]
    )


def explain(arguments: Namespace) -> None:
    records, estimator = records_of(arguments), load_estimator(arguments)

    def explained(source: Any) -> dict[str, Any]:
        blocks, constructs, left_out = outline_of(source, estimator._prefixes)
        patterns = [_explain_block(estimator, block, arguments.open_world) for block in blocks]
        return {"patterns": patterns, "constructs": constructs, "left_out": left_out}

    answer_records(arguments, records, explained, _describe)
