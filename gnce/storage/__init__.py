"""Stores, locks, the work directory's state, and its versions."""
