"""SPARQL text to queries, and workload files."""
