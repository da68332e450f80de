"""Whole queries from a summary: a plan is spread into a weighted sum of basic graph patterns, called cases.

spreading    the cases of each operator
cases        a case, and its size
selectivity  the share of a case's solutions that pass a filter
"""
