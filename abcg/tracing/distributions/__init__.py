"""The distributions that a generator draws from, with normalised densities and no checks.

SciPy has them all, but checks its arguments at a cost of many times a small density's. So the
common ones are written out, in ``continuous.py``, ``discrete.py`` and ``vectors.py``, and
``from_scipy.py`` wraps the rest. ``base.py`` says what each must offer.

Invalid arguments give NaN. Locations and scales are mostly left to the maps that follow a draw.
"""
