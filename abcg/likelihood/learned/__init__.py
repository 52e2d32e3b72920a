"""The learned likelihood: a conditional density that is fitted to simulated data.

``learner.py`` leads. ``training.py`` and ``responses.py`` turn simulations into examples, and
``scale.py`` finds what kind of values they are, with ``masses.py`` and ``bounds.py``.
``selection.py`` then chooses between a regression (``linear.py``) and a network (``network.py``,
which ``descent.py`` trains). ``score.py`` and ``residuals.py`` test the result.
"""
