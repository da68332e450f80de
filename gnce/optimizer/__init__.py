"""Join orders from estimates, and the engines that follow them.

planner        `gnce.plan`: a query's order, with each step's estimate
steps          a logical plan as steps, and which of them may change places
ordering       the search for the cheapest order; `join_graph` says which steps share variables
sizes          the rows of a set of steps, from `subqueries` and `join_samples` where they are triple patterns
rewriting      the query's text in another order
adapter        how an engine is made to follow an order; `adapters` has one for each engine
servers        models of engines' own optimizers, and whether a query is better left to those
hazards        what may give other rows in another order
"""
