"""The learned likelihood: a conditional density that is fitted to simulated data.

Read ``learner.py`` first, which leads these steps. What they make is the `LearnedLikelihood` of
``likelihood/factorised.py``.

1. ``training.py`` and ``responses.py`` turn simulations into examples. ``ordering.py`` looks for a
   better order of a group's rows.
2. ``scale_choice.py`` finds what kind of values a response has, with ``masses.py`` and
   ``bounds.py``. It lists the scales (``scale.py``) on which its density could be learned.
3. ``selection.py`` chooses between a regression and a network, by the rules of ``contest.py``.
   ``regressions.py`` finds the best regression (``linear.py`` or ``likelihood/counts.py``), and
   ``descent.py`` trains a network (``network.py``).
4. ``score.py`` and ``residuals.py`` test the result.

A network runs on Numba kernels, whose gradients are written out and whose matrix products are
BLAS's. ``perceptron.py`` maps features to the parameters of a density, ``mixture.py`` is that
density, and ``soap.py`` is the optimiser. Before editing one, read the note on Numba's cache in
``elementary.py``, which has their exp and log. ``threads.py`` spreads the work over the cores.
"""
