"""The operators that run a logical plan over an index. Each takes its variables from the node that it runs.

base         what every operator has
patterns     one triple pattern
joins        a group of operators, and UNION
existence    OPTIONAL, EXISTS and MINUS
expressions  FILTER and BIND
values       joining with rows that are at hand: those of VALUES, of a subquery or of a path
closures     a path with ?, * or +; `automata` searches for the nodes that it reaches
subqueries   GROUP BY, DISTINCT, a subquery's LIMIT, and what must run only once
"""
