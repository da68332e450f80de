"""Count a query if that is cheap, and else sample it on a budget. docs/method.md derives the formulas.

rounds     the way in: takes turns at counting and at sampling, until the standard error is small enough
effort     the budget, and when an estimate has had enough of it
series     which runs to make
pooling    one estimate from several runs
beams      the rounds of a cyclic query whose candidates are pruned
searches   a run that draws only the root's values, and counts each depth first
runs       follows a plan, visiting only a sample of each step's rows
frontiers  the arrays that a run keeps for each step
lookups    fills those arrays from the index
draws      picks the sample and its weights
variance   estimates a run's variance
"""
