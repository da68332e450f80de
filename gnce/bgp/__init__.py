"""Count, estimate and bound the solutions of one basic graph pattern. docs/method.md explains the algorithms.

    structure       which patterns share variables: connected parts, cycles and join variables
    canonical       the form that all isomorphic queries share
    binding_order   the order in which a count or a run binds the variables
    bounds          upper bounds and the independence estimate, from statistics
    sequence_bound  a tighter upper bound, from degree sequences
    candidates      pruning, and sampling over the candidates that it leaves
    counting        exact counts
    probe           the estimator that counts what is cheap and samples the rest
    outcomes        the results of sampling, and how several are pooled
    contraction     join plans for counting on Spark, with no index
    work            the unit of work, and what each operation is charged

In this package, a query is one basic graph pattern of at most 64 triple patterns. A set of patterns or of variables is
an int64, with bit i set for member i. These arguments recur:

    patterns  int32 (patterns, 3): the query. A term is its id, and variable k is -1 - k.
    atoms     int32 (3,): one row of `patterns`.
    uses      int64 (variables,): the set of patterns in which each variable occurs. Counts and the probe take it from
              `patterns_by_join_variable`, so that it is empty for a variable that occurs once.
    sizes     int64 (patterns,): the number of triples that match each pattern alone.
    steps     int64 (steps, 12): a binding order. `binding_order` names its columns.
    bindings  (variables,): each variable's term, or FREE.
    profiles  float64 (patterns, 6): each pattern's statistics. `bounds` names its columns.
    random    int64 (1,): the state of the random number generator, which each draw advances.
"""
