"""Whole queries: the algebra's operators over tables of weighted bindings.

`translation` turns a query's tree into operators, `counting` runs them in full, and `sampling` runs them on a budget.
Every operator takes a table and gives its join with the operator's own solutions, so bindings flow sideways.
"""
