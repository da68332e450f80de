"""The operators that run a logical plan over an index. Each takes its variables from the node that it runs.

base         what every operator has
patterns     one triple pattern
blocks       connected patterns with weights on their variables, counted by pruning; `splitting` finds them
probing      a block that is too large to count, sampled by the probe
joins        a group of operators, and UNION; `choosing` picks a group's next step
existence    OPTIONAL, EXISTS and MINUS
expressions  FILTER and BIND
hints        joins by value: `equalities` by hashing, also on computed terms, and `ranges` by sorting
inequalities counting ?a != ?b by subtraction
values       joining with rows that are at hand: those of VALUES, of a subquery, of a path or of a listing
closures     a path with ?, * or +; `automata` searches for the nodes that it reaches
subqueries   a subquery's LIMIT, and what must run only once
groups       GROUP BY and DISTINCT; `even_keys` draws whole groups, and `unseen` guesses those that a sample missed
"""
