"""Spending simulations, here or on Dask."""
