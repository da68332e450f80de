"""How good an estimator is."""
