"""Other estimators, behind the interface of gnce's own. docs/comparison.md describes each.

catalog, base           the baselines by name, and what they all share
wanderjoin, jsub, impr  the samplers; `walking` has join orders and random walks for them
cset, sumrdf            the summaries
lmkg, lss               the learned ones; `fitting` is their training loop
formulas                gnce's own parts with nothing learned: independence, the probe alone and the exact count
constants               fixed selectivities for whole queries, after PostgreSQL's planner

A kernel named `_count` takes one connected query in canonical form.
"""
