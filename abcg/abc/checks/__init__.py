"""The checks that only the paper's methods need: of their tables, distances and summaries.

Each returns sentences that name a cause and a remedy. :mod:`abcg.checks.review` calls them, beside
the checks that apply to any run.
"""
