"""Count a query if that is cheap, and otherwise sample it on a budget. docs/method.md derives the formulas.

    rounds     the way in: takes turns at counting and at sampling, until the standard error is small enough
    effort     the budget, and the rule for when to stop
    series     which runs to make of one query
    runs       one run, which follows a binding order and visits a sample of each step's rows; and its variance
    frontiers  the arrays that a run keeps for each step, and the lookups that fill them
    draws      picks a step's sample and its weights
    searches   a run that draws only the root's values, and counts each depth first
    samples    where all runs miss: finishes the pruning on a sample of the largest variables' candidates
    solutions  draws whole solutions from a run or a beam

Where a kernel takes `steps` and `step`, the latter is a row's number. Where it takes only `step`, that is the row.
"""
