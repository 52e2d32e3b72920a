"""Inference from a reference table: simulations that exist already, a row for each.

``table.py`` takes the numbers out of the user's frame. ``windows.py`` then halves the table again
and again, to the rows nearest the data, and ``stepwise.py`` finds which summaries matter in each.

Read ``posterior.py`` first. In each window it tries rejection and ``regressions.py``, and in one a
forest (``forest.py``). ``adjustment.py`` makes posteriors of those, which ``scores.py`` compares.
``scales.py`` has the scales on which columns are regressed, and ``limits.py`` keeps draws possible.

``choice.py`` does the same for the probabilities of several models. ``predictive.py`` finds rows
that stand in for simulations at the posterior.
"""
