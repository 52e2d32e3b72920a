"""The emulated likelihood: the simulator's own noise, about numbers that a regression gives.

A simulator that ends in a draw, such as a curve plus noise, works out a few *numbers* for each
row: the arguments of that draw. They are functions of the parents that can be seen without noise,
so few simulations fix them closely (Kennedy and O'Hagan, 2001). The density of the draw is known
from tracing, so all that is learned is an *emulator* of each number:

    p(y | θ) = Π over rows of noise(y | emulator₁(θ), emulator₂(θ), ...)

``learner`` leads. It keeps the simulations as ``records``, and looks for one of the ``formulas``
that gives a number exactly. A number that has none gets a ``surface``, made of one or two
``gaussian_process`` regressions on a ``link``; ``selection`` chooses among those by their
``discrepancy``. The result is a ``likelihood``, whose error ``validation`` measures.

A *record* here is one simulation of one group: its parents, and the numbers of all its rows. What
those numbers mean is said by a ``NoiseRecord``, in ``exact/record.py``. Groups with the same length
and covariates share a *pattern*, and so their numbers are one function of their parents.
"""
