"""The learned likelihood: a conditional density that is fitted to simulated data."""
