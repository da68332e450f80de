"""`edges` to `occurrences` and `predicates`."""

from dataclasses import dataclass

from graphframes import GraphFrame
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from gnce.graph.statistics import HUBS
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.storage.facts import StatisticsFacts

WHOLE_GRAPH = -1
"""The id of the row in `predicates` that describes all triples together."""


def graph_frame(terms: DataFrame, edges: DataFrame) -> GraphFrame:
    return GraphFrame(terms.select("id"), edges.withColumnsRenamed({"subject": "src", "object": "dst"}))


def count_occurrences(graph: GraphFrame) -> DataFrame:
    """The number of triples that hold each term, in any position, and its degrees."""
    source, predicate, target = F.col("src"), F.col("predicate"), F.col("dst")
    # Degrees count a self-loop twice, and do not count predicates.
    loops = graph.edges.where(source == target).select(source.alias("id"), F.lit(-1).alias("more"))
    uses = graph.edges.where((predicate != source) & (predicate != target)).select(
        predicate.alias("id"), F.lit(1).alias("more")
    )
    parts = graph.outDegrees.unionByName(graph.inDegrees, True).unionByName(loops.union(uses), True).fillna(0)
    return parts.groupBy("id").agg(
        F.sum(F.col("outDegree").cast("long") + F.col("inDegree") + F.col("more")).alias("occurrences"),
        F.sum("outDegree").alias("out_degree"),
        F.sum("inDegree").alias("in_degree"),
    )


def count_degrees(edges: DataFrame) -> DataFrame:
    """(side, node, predicate, degree), with side 0 for subjects and 1 for objects."""
    ends = edges.select(F.posexplode(F.array("subject", "object")).alias("side", "node"), "predicate")
    return ends.groupBy("side", "node", "predicate").agg(F.count("*").alias("degree"))


def describe_predicates(degrees: DataFrame, occurrences: DataFrame) -> DataFrame:
    overall = occurrences.select(
        F.posexplode(F.array("out_degree", "in_degree")).alias("side", "degree"),
        F.col("id").alias("node"),
        F.lit(WHOLE_GRAPH).alias("predicate"),
    )
    degrees = degrees.unionByName(overall.where(F.col("degree") > 0))
    rank = F.row_number().over(Window.partitionBy("predicate", "side").orderBy(F.desc("degree"), "node"))
    hubs = degrees.withColumn("rank", rank).where(F.col("rank") <= HUBS)
    totals, lists = [F.sum(F.when(F.col("side") == 0, F.col("degree"))).alias("triples")], []
    for side, (nodes, direction) in enumerate([("subjects", "out"), ("objects", "in")]):
        degree = F.when(F.col("side") == side, F.col("degree"))
        totals += [
            F.count(degree).alias(nodes),
            F.max(degree).alias(f"max_{direction}_degree"),
            F.sum(degree.cast("double") * degree).alias(f"{direction}_degree_squares"),
        ]
        hub = F.when(F.col("side") == side, F.struct("rank", "node", "degree"))
        lists.append(F.array_sort(F.collect_list(hub)).alias(f"{direction}_hubs"))
    described = degrees.groupBy("predicate").agg(*totals).join(hubs.groupBy("predicate").agg(*lists), "predicate")
    return described.withColumnRenamed("predicate", "id")


@dataclass(frozen=True)
class StatisticsStage(Stage):
    name, needs, tables = "statistics", ("encode",), ("occurrences", "predicates")

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables = resources.tables
        edges = tables.read("edges")
        tables.write("occurrences", count_occurrences(graph_frame(tables.read("terms"), edges)))
        occurrences = tables.read("occurrences")
        tables.write("predicates", describe_predicates(count_degrees(edges), occurrences))
        is_node = F.col("out_degree") + F.col("in_degree") > 0
        terms, nodes, triples = occurrences.select(F.count("*"), F.count_if(is_node), F.sum("out_degree")).collect()[0]
        predicates = tables.read("predicates").count() - 1
        return Result(terms, StatisticsFacts(triples=triples, nodes=nodes, predicates=predicates))
