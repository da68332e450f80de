"""The parser for all of SPARQL 1.1 Query, by recursive descent.

Each module adds one part of the grammar to the reader of the one before: cursor, atoms, triples, expressions, groups,
queries. A reader holds the state of one parse, so threads share none.
"""
