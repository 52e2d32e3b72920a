"""The ways to draw a block, and what tunes and judges them.

``step.py`` says what a step is. The steps are in ``best``, ``regression``, ``tolerance``,
``metropolis`` and ``exact``, and ``growing`` wraps one of the first two. ``scales``, ``support``
and ``regression_kernel`` serve the regression, and ``learning`` learns a summary. ``probe`` and
``closeup`` measure a step's error, for the pilot and for the checks.
"""
