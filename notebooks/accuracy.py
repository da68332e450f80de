# Databricks notebook source
# MAGIC %md
# MAGIC # Accuracy
# MAGIC How close the live model comes. The q-error is the factor by which an estimate is off.

# COMMAND ----------

dbutils.widgets.text("workdir", "/Volumes/main/gnce/work/default", "Work directory")
dbutils.widgets.text("queries", "", "A workload with true counts, or none for the test split")

# COMMAND ----------

from gnce import plots

answers = plots.answers(dbutils.widgets.get("workdir"), dbutils.widgets.get("queries") or None)
display(answers.groupby("shape")["q_error"].describe(percentiles=[0.5, 0.99]).reset_index())

# COMMAND ----------

display(plots.estimate_against_truth(answers))
display(plots.signed_q_error(answers, by="shape"))
display(plots.signed_q_error(answers, by="patterns"))
display(plots.q_error(answers, by="count"))
display(plots.interval_coverage(answers))

# COMMAND ----------

# MAGIC %md
# MAGIC ## The worst queries

# COMMAND ----------

display(answers.nlargest(10, "q_error"))
