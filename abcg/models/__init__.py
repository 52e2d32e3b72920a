"""The built-in models, each beside its compiled kernel.

None uses fast-math, so overflow behaves as it does in NumPy. Before editing one, read the note on
Numba's cache in :mod:`abcg.models.arithmetic`.
"""
