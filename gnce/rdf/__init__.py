"""RDF's terms, and the files that hold graphs and queries.

- `terms`: the canonical N-Triples form of a term.
- `values`: what literals mean, and how they compare.
- `files`: a user's file, decompressed and decoded.
- `gcare`: G-CARE's text format for graphs and queries.
- `demo_graph`: a small synthetic graph.
"""
