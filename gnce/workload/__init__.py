"""Workloads: drawing random queries from a graph, labelling them with their counts, and files of queries.

- `shapes` grows a random subgraph, and `drawing` turns it into a basic graph pattern.
- `whole` draws queries with operators.
- `labels` counts a training query's solutions.
- `files` reads workloads and logs, and `writing` writes them for other tools.
"""
