"""Have the chains passed between the posterior's modes often enough to weigh them?

``visited`` (chains, draws) is the mode of each draw. ``estimates`` are the weights that the modes'
normal approximations suggest, as shares of the largest, with room for a surrogate's error.
"""

import numpy as np

from abcg.checks.convergence import FEWEST_EFFECTIVE, effective_size
from abcg.graph.node import Array

SEEN, EXPECTED = 0.02, 0.05  # shares from which a mode matters: of the draws, and by its estimate


def remark(visited: Array, estimates: Array) -> str:
    shares = np.sort(np.bincount(visited.ravel(), minlength=len(estimates)))[::-1] / visited.size
    return (
        f"{len(shares)} modes were found, with {', '.join(f'{s:.0%}' for s in shares)} of the draws"
    )


def problems(visited: Array, estimates: Array) -> list[str]:
    inside = (visited == np.arange(len(estimates))[:, None, None]).astype(float)
    shares, effective = inside.mean(axis=(1, 2)), effective_size(inside, "mean")
    rare = np.minimum(shares, 1 - shares) < SEEN
    missed = (shares < SEEN) & (estimates > EXPECTED)
    well_mixed = effective >= FEWEST_EFFECTIVE  # chains that never pass over have no effective size
    doubtful = np.where(rare, missed, ~well_mixed)
    if not doubtful.any():
        return []
    return [
        "the posterior has separate modes, and the chains passed between them too seldom, so their "
        "weights cannot be trusted. Ask for more draws, and raise any budget; or if the modes mean "
        "the same, as when two labels can swap, let the priors rule out all but one"
    ]
