"""Whether to trust a run, whatever made it. Read ``review.py`` first, which calls most checks.

Each returns sentences that name a cause and a remedy. Those that only the paper's methods need are
in :mod:`abcg.abc.checks`.

- ``convergence.py``: do the chains agree, and are their draws enough?
- ``failed.py``, with ``cut_off.py``: did failed calls rule out values that matter?
- ``predictive.py`` simulates at the draws. Has the simulator any noise (``noise.py``), and does the
  model reproduce the data (``replicates.py``, ``coverage.py``)?
- ``information.py``: do the summaries of the data lose information?
- ``vague.py``: is a vague prior the likely cause of other warnings?

Four are called from elsewhere: ``surrogate.py`` and ``spacing.py`` by ``inference/findings.py``,
``modes.py`` by ``inference/execution.py``, and ``prior.py`` by ``analysis/prior.py``.

A reference table has its own two: ``outside.py`` and ``held_out.py``.

``draws.py`` arranges the draws for the checks, ``skipped.py`` lists the checks that were not made,
and ``datasets.py`` lays out the draws that they leave in the run.
"""
