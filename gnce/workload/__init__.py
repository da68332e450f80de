"""Random queries: `shapes` draws a piece of the graph, and `queries` turns it into a query."""
