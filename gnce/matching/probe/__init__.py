"""Counting on a budget.

`runs` follows a plan while visiting only a sample of each step's rows, `draws` picks that sample,
and `rounds` repeats runs from different roots until they are sure or the budget is spent.
"""
