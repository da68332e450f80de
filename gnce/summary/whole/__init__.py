"""Whole queries from a summary: each is spread into a weighted sum of basic graph patterns, called cases."""
