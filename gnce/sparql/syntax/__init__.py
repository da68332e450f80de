"""The recursive-descent parser for all of SPARQL 1.1 Query. Its entry points are in `queries`.

Each of these modules adds one part of the grammar, in a subclass of the reader of the one before: `cursor`, `atoms`,
`triples`, `expressions`, `groups` and `queries`. `label_service` rewrites Wikidata's label service. A reader holds the
state of one parse, so threads share none.
"""
