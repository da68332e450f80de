"""Keeping a published model current: updates, scheduled retraining, pruning and export."""
