"""Random whole queries to train on: a subgraph's patterns, with operators whose constants come from the data.

`survey` samples the graph's triples, `drafts` holds a query under construction, `operators` adds to it, and `drawing`
chooses what to add. `idioms` and `groups` build the families of queries that people write, with the expressions of
`computed`.
"""
