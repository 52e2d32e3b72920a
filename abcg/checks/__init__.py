"""Whether to trust a run: convergence, reach and predictive checks."""
