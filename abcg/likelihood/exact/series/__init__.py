"""A traced simulator's rows given *all* the others, where a replay gives only the earlier ones.

A gap in an autoregression says something of the next row, so the next row says something of the
gap. If the simulator is linear in normal draws, as that one is, ``linear/`` does this exactly. So
it does for a vector from ``rng.multivariate_normal``. Otherwise replays are weighed.

==============  ================================================================================
``ties.py``     whether a value's density depends on other rows, and on how distant ones
``gaps.py``     draws of missing values
``left_out.py`` the density of each row given the others, for a comparison of models
==============  ================================================================================
"""
