"""A SPARQL endpoint's default graph, read in pages and checked against the endpoint's own counts."""
