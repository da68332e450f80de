"""The operators that run a logical plan over an index. Each takes its variables from the node that it runs."""
