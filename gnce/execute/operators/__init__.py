"""The operators that run a plan."""
