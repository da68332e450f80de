"""A graph as one object, and a logical plan run over its index, exactly or on a budget.

graph        `Graph`, which turns basic graph patterns into ids and counts them
translation  turns a plan into `operators`, which evaluate expressions with `filters`
tables       the weighted rows that operators pass on; `children` lists or draws those of a join
evaluation   the state of one pass: its budget, its work, and how it subsamples a table that is too large
counting     one pass with no budget, which gives the exact count
sampling     attempts to count and rounds of sampling, on growing work, which give a `Sample`
samples      `Sample`: what those found, as the network reads it

An operator that shares one variable with the rest of its group is a weight on that variable, which pruning reads. Any
other takes a table and gives its join with the operator's own solutions. "Whole queries" in docs/method.md has more.
"""
