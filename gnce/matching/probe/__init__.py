"""Estimate a count by sampling the index, on a budget of rows. docs/method.md derives the formulas.

rounds     the way in: repeats runs from different roots until the standard error is small enough
runs       follows a plan, visiting only a sample of each step's rows
frontiers  the arrays that a run keeps for each step
lookups    fills those arrays from the index
draws      picks the sample and its weights
variance   estimates a run's variance
"""
