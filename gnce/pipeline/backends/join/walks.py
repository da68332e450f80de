"""Walks that grow by one join a step, by the rules of `matching.walks`."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import WalkSettings
from gnce.pipeline.backends.join.steps import Steps, below


def walk_by_joins(steps: Steps, terms: DataFrame, settings: WalkSettings, seed: int) -> DataFrame:
    walks = (
        terms.select("id")
        .join(steps.nodes, "id")
        .select(
            F.col("id").alias("term"),
            F.explode(F.sequence(F.lit(0), F.lit(settings.per_term - 1))).alias("number"),
            F.array("id").alias("tokens"),
            F.col("node").alias("left"),
            F.col("node").alias("right"),
            "uses",
        )
    )
    step, left, right, tokens = map(F.col, ("step", "left", "right", "tokens"))
    subject, predicate, target = step["subject"]["id"], step["predicate"], step["object"]["id"]
    hops_back = below(settings.depth + 1, F.xxhash64(F.lit(seed), "term", "number"))
    for hop in range(settings.depth):
        through = (F.col("uses.size") > 0) & F.lit(hop == 0)
        back = (left["incoming"]["size"] > 0) & ((hops_back > hop) | (right["outgoing"]["size"] == 0))
        within = F.when(through, F.col("uses")).when(back, left["incoming"]).otherwise(right["outgoing"])
        walks = steps.take(walks, within, F.xxhash64(F.lit(seed), "term", "number", F.lit(hop))).withColumns(
            {
                "tokens": F.when(step.isNull(), tokens)
                .when(through, F.array(subject, predicate, target))
                .when(back, F.concat(F.array(subject, predicate), tokens))
                .otherwise(F.concat(tokens, F.array(predicate, target))),
                "left": F.when(through | back, step["subject"]).otherwise(left),
                "right": F.when(step.isNotNull() & (through | ~back), step["object"]).otherwise(right),
            }
        )
        walks = walks.drop("step")
    return walks.select("term", "number", "tokens")
