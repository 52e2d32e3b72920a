"""Have the chains passed between the posterior's modes often enough to weigh them?

``visited`` (chains, draws) is the mode of each draw. ``estimates`` are the weights that the modes'
normal approximations suggest, as shares of the largest, with room for a surrogate's error.
"""

import numpy as np

from abcg.checks.convergence import LIMITS, effective_size
from abcg.graph.values import Array

SEEN = 0.02  # a mode with this share of the draws matters
EXPECTED = 0.05  # and so does one with this estimate, even if the chains hardly went there


def remark(visited: Array, estimates: Array) -> str:
    """The line of the plan that gives each mode's share of the draws."""
    counts = np.bincount(visited.ravel(), minlength=len(estimates))
    shares = ", ".join(f"{count / visited.size:.0%}" for count in sorted(counts, reverse=True))
    return f"{len(counts)} modes were found, with {shares} of the draws"


def problems(visited: Array, estimates: Array) -> list[str]:
    """The warning, if a mode that matters was missed, or its share is poorly known."""
    inside = (visited == np.arange(len(estimates))[:, None, None]).astype(float)
    shares = inside.mean(axis=(1, 2))
    is_one_sided = np.minimum(shares, 1 - shares) < SEEN
    missed = (shares < SEEN) & (estimates > EXPECTED)
    # Chains that never pass over have an effective size of NaN, which fails this too.
    well_mixed = effective_size(inside, "mean") >= LIMITS.fewest_effective
    if not np.where(is_one_sided, missed, ~well_mixed).any():
        return []
    return [
        "the posterior has separate modes, and the chains passed between them too seldom, so their "
        "weights cannot be trusted. Ask for more draws, and raise any budget; or if the modes mean "
        "the same, as when two labels can swap, let the priors rule out all but one"
    ]
