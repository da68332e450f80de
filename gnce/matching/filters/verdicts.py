"""A test's result on a row, as a uint8. In this order, && is the least of its operands and || the greatest."""

FALSE, ERROR, TRUE = range(3)
UNSURE = 3
"""A kernel leaves the row to scalar code."""
