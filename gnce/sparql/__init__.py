"""SPARQL text to a syntax tree and back, and the functions of its expressions.

parsing      the way in: whatever a caller gives, as a basic graph pattern (`query`) or a tree (`algebra`)
fast_path    the fast path for a plain SELECT; `syntax` has the full parser, and `tokens` what both need
dialects     what endpoints add to SPARQL; `updates` tells an update from a query
scopes       walks of a tree, and the variables written in it
outlines     a tree's basic graph patterns, and the names of what an answer leaves out
writer       a tree back to text; `labels` has the short forms that `explain` shows
expressions  an expression evaluated on one solution
"""
