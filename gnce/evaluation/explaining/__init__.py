"""Any query as a tree of operators, each with an estimate."""
