"""Prune a query's candidates, so that it can be counted or sampled without the index. See docs/method.md.

workspace    the arrays that hold a query's candidates, and the pairs of them that its patterns join
reading  reads one pattern from the index into those arrays
pruning  reads all patterns, the cheapest first, and drops each candidate that lacks a partner
trees    sums the trees that hang from the query into their roots' weights
core     what is left of a cyclic query, as sorted neighbour lists
orders   the order in which to bind the core's variables
outlook  an upper bound on the solutions that each candidate leads to
beam     follows an order breadth first, keeping a weighted sample of the partial matches

An edge is a pattern between two join variables. Any other pattern only weighs its variable's candidates. An end is
2 * pattern + side, so that `end ^ 1` is the pattern's other end.
"""
