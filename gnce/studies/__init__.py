"""The paper's evaluation, on any work directory.

`comparing` is `gnce compare`. `ablation`, `finetuning`, `inductive` and `timing` are the studies of `gnce study`: each
has `run`, which returns its result as JSON values, and `tables`, which lays that out. `study` has their common input.
"""
