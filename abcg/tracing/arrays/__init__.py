"""The array that a tracer returns for a draw, which turns NumPy's operations into maps.

NumPy hands an operation on a foreign array to that array's class. So ``np.exp(draw)`` reaches
``array.py``, which passes it to ``dispatch.py``. That finds its rule in ``operations.py`` or, if it
has several draws, in ``merging.py``, and returns a new array with a longer path. Several
comparisons of one draw are joined by ``thresholds.py``. An operation with no rule gets plain
numbers from the tracer, and says why it needs them.

``draws.py`` holds what is known of one call of the generator, and ``traced.py`` what is known of
one array that was made from it.
"""
