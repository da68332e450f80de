"""Estimating: features, the compiled network, intervals and the model directory. It needs no torch."""
