"""The log density of a table's rows, given their parents.

Read ``protocol.py`` first. It says what any likelihood offers, and ``learner.py`` what one adds
that is fitted to simulations. Each kind that ``kinds.py`` names has a folder: ``exact/``,
``filtered/``, ``emulated/`` and ``learned/``. The other files serve more than one kind.

table, parents           a node's data as groups of rows, and its parents as one array
features, examples       those as numbers of unit size, and as what one density is fitted to
terms, counts            the terms of a regression; Poisson and binomial regressions
factorised               `LearnedLikelihood`, a product of one density for each response
success                  the chance that a simulation works, as one more response
drawing                  data drawn from a fitted likelihood
error                    how far a fitted likelihood may have moved the posterior means
trained                  what a run keeps of one: the fit, its error, and where it holds
schema, stored           the stored format of that, and its way to and from a run
recorded_calls           how a likelihood of format 1 recognises its simulator
"""
