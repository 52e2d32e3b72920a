"""The maps that may lie between a draw and the data, each with a way back.

Those of ``invertible.py`` have an inverse and a slope, which is all that a change of variables
needs. Those of ``coarse.py``, such as a rounding or a detection limit, take many values to one. The
way back from a value is then its *preimage*: the intervals that lead to it. ``steps.py`` has the
coarse map of several thresholds, and ``base.py`` says what each map must offer.
"""
