"""Exact counts. `exact` is the way in; it hands trees to `trees`, and the rest to `search` and `rings`."""
