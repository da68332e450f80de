"""SPARQL text to basic graph patterns."""
