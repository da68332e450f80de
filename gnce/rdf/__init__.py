"""RDF terms and files, SPARQL text to Query, and workload files."""
