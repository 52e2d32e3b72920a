"""Claims about the counter-example, whose posterior has two halves of equal mass."""

from collections.abc import Iterator

import numpy as np

from abcg.paper.claims.claim import Claim, Finding, is_true, is_within
from abcg.paper.uncertainty import measure, posterior_mean
from abcg.studies.results import Array, Results

STRAY = 0.01  # a chain misses a half in which it has less than this share of its draws
BALANCED = 0.4  # draws cover a half that holds at least this share of them

_SOURCE = "Supplement, figure 13"


def claims() -> Iterator[Claim]:
    """List a claim for each method."""
    yield Claim(
        "mixture",
        "Counter-example: one ABC-Gibbs chain misses half of the posterior",
        _SOURCE,
        "covers half of the support",
        f"every chain has under {STRAY:.0%} of its draws in one of the halves",
        _misses_half,
    )
    yield Claim(
        "mixture",
        "Counter-example: rejection covers both halves",
        _SOURCE,
        "a reasonable approximation",
        f"each half holds at least {BALANCED:.0%} of its draws",
        _covers_both,
    )


def _misses_half(results: Results) -> Finding:
    shares = _in_first_half(results, "gibbs").mean(axis=0)
    in_first = np.sum(shares > 1 - STRAY)
    in_second = np.sum(shares < STRAY)
    return Finding(
        is_true(in_first + in_second == shares.size),
        f"of {shares.size} chains, {in_first} stay in one half and {in_second} in the other",
    )


def _covers_both(results: Results) -> Finding:
    share = measure(posterior_mean, _in_first_half(results, "rejection"), "rejection")
    return Finding(is_within(share, 0.5, 0.5 - BALANCED), f"{share:.0%} in the first half")


def _in_first_half(results: Results, method: str) -> Array:
    """Whether θ₁, and not θ₂, accounts for the observation, as (draws, chains of all runs)."""
    chains = []
    for run in results.one("mixture", "paper", method).runs:
        # The observation is uniform on (θ, θ + 1), so the θ that made it lies around this.
        centre = run.read("observed_data", "x").item() - 0.5
        gap = np.abs(run.read("posterior", "theta") - centre)
        chains.append(gap[..., 0] < gap[..., 1])
    return np.concatenate(chains).T
