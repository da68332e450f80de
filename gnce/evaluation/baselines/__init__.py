"""Other estimators, behind the interface of gnce's own. docs/comparison.md describes each.

`catalog` names them all, and `base` has what they share. `walking` serves the samplers, and `fitting` the learned ones.
Each other module is one method. A kernel named `_count` takes one connected query in canonical form.
"""
