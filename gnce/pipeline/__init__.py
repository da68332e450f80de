"""The batch pipeline, which turns a graph into a published model.

- `stages` lists the steps in order, with one module each. `stage` defines what a stage is, and `runner` runs those
  that are out of date, with the `settings` of the run.
- `resources` gives a stage the locked work directory, Spark (`session`, `jars`, `daemon`, `spark_internals`), the
  Delta `tables`, and `jobs` that shuffle blocks of columns. `migration` brings an older work directory up to date,
  and `misread_tables` finds the tables that gnce 0.1 may have misread.
- `sources` and `reading` turn what the user names into triples, and `changes` applies
  additions and removals to them.
- `backends` draws, counts and walks basic graph patterns, and `whole_queries` does so for queries with operators.
  `splits` assigns each query to a split, and `audit` checks a few counts independently.
- `summarizing` builds the summary of a compact model, and `ray_on_spark` starts Ray on the executors.
- `progress` and `diagnostics` tell the user how a run goes. `warming` compiles kernels ahead of their use.
"""
