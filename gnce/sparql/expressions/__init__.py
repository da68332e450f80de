"""SPARQL's expressions, evaluated on one solution at a time."""
