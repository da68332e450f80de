"""Graphs over HTTP: a dump, or a SPARQL endpoint's, read in pages and checked against the endpoint's own counts."""
