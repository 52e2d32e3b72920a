"""Whether to trust a run: convergence, reach, predictive checks and calibration."""
