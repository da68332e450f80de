"""A query's logical plan: the one reading of SPARQL that estimating, counting, `explain` and the optimizer share.

nodes      the operators, and the properties of each: bound variables, uniqueness and order
evaluator  the base of every reader of plans
lowering   from a syntax tree to a plan; it settles every question of scope
rewrites   named rules, each of which makes a plan cheaper to run and keeps its solutions; `rules` has the longer ones
bounds     an upper bound on a plan's rows, and simpler plans whose rows are a lower bound
outputs    a plan as the tree that `explain` shows
terms      the terms that a plan looks for in the graph

A variable is a number, and a set of variables is an integer with a bit for each. Variables of one name in different
scopes, such as inside and outside a subquery, have different numbers. No variable has the number 0.
"""
