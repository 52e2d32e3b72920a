"""Claims about the counter-example, whose posterior has two halves of equal mass."""

from collections.abc import Iterator

import numpy as np

from abcg.paper.claims.claim import Claim, Finding
from abcg.studies.results import Array, Results

STRAY = 0.01
BALANCED = 0.4

_SOURCE = "Supplement, figure 13"


def claims() -> Iterator[Claim]:
    yield Claim(
        "Counter-example: one ABC-Gibbs chain misses half of the posterior",
        _SOURCE,
        "covers half of the support",
        f"every chain has under {STRAY:.0%} of its draws in one of the halves",
        _misses_half,
    )
    yield Claim(
        "Counter-example: rejection covers both halves",
        _SOURCE,
        "a reasonable approximation",
        f"each half holds at least {BALANCED:.0%} of its draws",
        _covers_both,
    )


def _first_half(results: Results, method: str) -> Array:
    """Each chain's share of draws in which θ₁, not θ₂, accounts for the observation."""
    shares = []
    for run in results.one("mixture", "paper", method).runs:
        centre = run.read("observed_data", "x").item() - 0.5
        gap = np.abs(run.read("posterior", "theta") - centre)
        shares.append((gap[..., 0] < gap[..., 1]).mean(axis=1))
    return np.concatenate(shares)


def _misses_half(results: Results) -> Finding:
    shares = _first_half(results, "gibbs")
    first, second = np.sum(shares > 1 - STRAY), np.sum(shares < STRAY)
    return Finding(
        first + second == shares.size,
        f"of {shares.size} chains, {first} stay in one half and {second} in the other",
    )


def _covers_both(results: Results) -> Finding:
    share = _first_half(results, "rejection").mean()
    return Finding(min(share, 1 - share) >= BALANCED, f"{share:.0%} and {1 - share:.0%}")
