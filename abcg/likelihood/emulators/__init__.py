"""Regressions for the noise-free numbers that fix the distribution of each row."""
