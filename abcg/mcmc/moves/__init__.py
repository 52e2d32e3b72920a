"""The moves, one to a file. ``tests/mcmc/test_invariance.py`` holds them to a known target.

Each follows ``metropolis.Move``, and ``kernel`` gives it to the levels that it can serve. Only
``mode_jump`` differs: the driver makes it, between the kernels of two modes.
"""
