"""What `gnce explain` answers: each basic graph pattern of any query, with its estimate."""

from typing import Any

from gnce.cli.answers import Answer, describe_estimate
from gnce.config.limits import MAX_PATTERNS
from gnce.estimator.estimator import Estimator
from gnce.sparql.complete import Block
from gnce.sparql.outlines import outline_of
from gnce.sparql.query import Query


def explain_query(estimator: Estimator, open_world: bool, source: Any) -> Answer:
    blocks, constructs, left_out = outline_of(source, estimator.prefixes)
    patterns = [_explain_block(estimator, block, open_world) for block in blocks]
    return {"patterns": patterns, "constructs": constructs, "left_out": left_out}


def _explain_block(estimator: Estimator, block: Block, open_world: bool) -> Answer:
    query = Query(block.atoms)
    described = {"within": block.within, "triples": query.patterns}
    if "SERVICE" in block.within:
        return described | {"skipped": "it is for another endpoint's graph"}
    if len(query.patterns) > MAX_PATTERNS:
        return described | {"skipped": f"it has more than {MAX_PATTERNS} triple patterns"}
    answer = estimator.estimate(query, open_world=open_world).to_json()
    return described | {key: value for key, value in answer.items() if key != "left_out"}


def describe_explanation(explanation: Answer) -> str:
    lines = []
    for pattern in explanation["patterns"]:
        answer = f"no estimate, since {pattern['skipped']}" if "skipped" in pattern else describe_estimate(pattern)
        lines.append(f"{' > '.join(pattern['within']) or 'WHERE'}: {answer}")
        lines += [f"    {' '.join(triple)}" for triple in pattern["triples"]]
    if not lines:
        lines.append("The query has no triple pattern.")
    if left_out := [*explanation["constructs"], *explanation["left_out"]]:
        lines.append(f"Left out of these figures: {', '.join(left_out)}")
    return "\n".join(lines)
