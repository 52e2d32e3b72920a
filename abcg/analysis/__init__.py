"""What precedes or follows a fit: the prior, estimates, predictions, comparisons, calibration."""
