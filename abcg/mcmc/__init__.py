"""Markov chain Monte Carlo on a hierarchy of log densities."""
