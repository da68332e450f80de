# Databricks notebook source
# MAGIC %md
# MAGIC # Quick start
# MAGIC Learn a graph, and ask how many solutions a query has.
# MAGIC Use a cluster like that of the bundle in `infra/databricks`.

# COMMAND ----------

dbutils.widgets.text("graph", "table:main.graphs.triples", "Graph: table:NAME, files or an endpoint")
dbutils.widgets.text("workdir", "/Volumes/main/gnce/work/default", "Work directory")
dbutils.widgets.dropdown("preset", "keep", ["keep", "probe", "compact", "summary", "paper"], "Preset")
dbutils.widgets.text("settings", '{"ray.address": "spark"}', "Settings, as JSON")
dbutils.widgets.text("query", "SELECT * { ?s ?p ?o . ?o ?q ?next }", "Query")

# COMMAND ----------

import json

import gnce

preset = dbutils.widgets.get("preset")
estimator = gnce.run(
    dbutils.widgets.get("graph"),
    workdir=dbutils.widgets.get("workdir"),
    preset=None if preset == "keep" else preset,  # A new work directory gets probe.
    settings=json.loads(dbutils.widgets.get("settings")),
    spark=spark,
)

# COMMAND ----------

estimate = estimator.estimate(dbutils.widgets.get("query"))
print(f"About {estimate.value:,.0f} solutions, and with 90% confidence {estimate.low:,.0f} to {estimate.high:,.0f}")
