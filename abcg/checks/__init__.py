"""Whether to trust a run, whatever made it. ``review.py`` lists the checks.

Each returns sentences that name a cause and a remedy. Those that only the paper's methods need are
in :mod:`abcg.abc.checks`.
"""
