"""The values of RDF terms, and SPARQL's operations on them.

- `value`: a term with its parsed value, from its N-Triples text and back
- `times`: the lexical forms and the calendar of dates, times and durations
- `comparing`, `arithmetic` and `casts`: the operators and XSD's constructor functions
- `equalities`: literals that a store takes for the same term
"""
