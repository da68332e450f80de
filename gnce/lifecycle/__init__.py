"""The commands that change a work directory, from its first run to the removal of old models.

- `building` is `gnce run`, `ingest` and `stage`. `updating`, `retraining`, `finetuning`, `pruning` and `exporting`
  are one command each, and `versions` lists the published models and rolls back to one.
- `runs` opens a work directory for any of them, with the `stored_settings`. `failures` records a run that ends badly,
  and `tracking` records a live model in MLflow.
- `refreshing` combines the live weights with a changed graph.
"""
