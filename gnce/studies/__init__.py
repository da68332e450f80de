"""The paper's evaluation, on any work directory: the comparison with baselines, and its studies."""
