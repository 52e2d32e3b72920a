"""The built-in models, each beside its compiled kernel.

A kernel's file imports no other compiled code, because Numba's cache only notices edits to the
file that it belongs to. None uses fast-math, so overflow behaves as it does in NumPy.
"""
