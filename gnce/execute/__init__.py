"""A graph as one object, and a logical plan run over its index, exactly or on a budget.

graph        `Graph`, which turns basic graph patterns into ids and counts them
translation  turns a plan into `operators`, which evaluate expressions with `filters`
tables       the weighted rows that operators pass on
evaluation   the state of one pass: its budget, its work, and how it subsamples a table that is too large
counting     one pass with no budget, which gives the exact count
sampling     passes on a growing budget, which give a `Sample`
samples      `Sample`: what those passes found, as the network reads it

Every operator takes a table and gives its join with the operator's own solutions, so bindings flow sideways.
"""
