# Databricks notebook source
# MAGIC %md
# MAGIC # Retraining
# MAGIC Follow the source, apply any changes, and train again if the model has drifted.
# MAGIC With no change, this does nothing. A blank node in a change is always a new node.

# COMMAND ----------

dbutils.widgets.text("workdir", "/Volumes/main/gnce/work/default", "Work directory")
dbutils.widgets.text("add", "", "Triples to add: table:NAME or files")
dbutils.widgets.text("remove", "", "Triples to remove")
dbutils.widgets.dropdown("force", "no", ["no", "yes"], "Train even with no drift, and accept any source")

# COMMAND ----------

import pandas as pd

import gnce

decision = gnce.retrain(
    dbutils.widgets.get("workdir"),
    add=dbutils.widgets.get("add") or (),
    remove=dbutils.widgets.get("remove") or (),
    force=dbutils.widgets.get("force") == "yes",
    spark=spark,
)
print(f"{decision['outcome']}: {decision['reason']} Model {decision['live']} is live.")

# COMMAND ----------

if "scores" in decision:
    display(pd.DataFrame(decision["scores"]).T.reset_index(names="model"))
