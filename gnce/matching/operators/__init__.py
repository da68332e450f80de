"""Whole queries: the algebra's operators over tables of weighted bindings.

`planning` turns a query's tree into operators, `counting` runs them in full, and `sampling` runs them on a budget.
"""
