"""Kernels that match queries against a graph: canonical forms, counts, the probe, bounds, sampling and walks."""
