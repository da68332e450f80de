"""RDF terms, graph files and endpoints."""
