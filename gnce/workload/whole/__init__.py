"""Random whole queries to learn from: a piece of the graph, with operators whose constants come from the data."""
