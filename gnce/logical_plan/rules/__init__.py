"""The rules that need more than a few lines. `rewrites` has the others, and says which run, in what order.

base       what a rule is, and how a plan is rewritten
binds      a filter that sees through a BIND or a short VALUES
optionals  an OPTIONAL that a filter makes a join or an anti-join
by_value   joins by value, and on computed terms
distinct   DISTINCT
"""
