"""The checks that only the paper's methods need: of their tables, distances and summaries.

Each returns sentences that name a cause and a remedy. :mod:`abcg.checks.review` calls three:

- ``block.py``, for each block of ABC-Gibbs. It asks whether the candidates came near the target
  (``reach.py``), whether the prior is too wide for the table (``vague.py``), whether the table is
  too small (``precision.py``), and whether a few draws are wild (``wild.py``).
- ``information.py``, whether those blocks' summaries lose information, by ``sufficiency.py``.
- ``whole.py``, whether rejection or SMC came near enough to the data.
"""
