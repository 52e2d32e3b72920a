"""A quicker solution for many values that all share the same many columns, as in a regression.

With U those columns, and D the variance that each value has to itself, Σ = D + U Uᵀ. By Woodbury's
identity, with M = I + Uᵀ D⁻¹ U,

    Σ⁻¹ r = D⁻¹ (r − U M⁻¹ Uᵀ D⁻¹ r),        log det Σ = log det D + log det M.

That is about as much arithmetic as the recursion does, but in one matrix product. It gives only
the density of all the values together.
"""

import numpy as np
from scipy.linalg import blas, lapack

from abcg.graph.values import Array
from abcg.likelihood.exact.linear.recursion import NO_SLOT, Entries

FEWEST_PAIRS = 200_000  # values times the square of the columns; the recursion is as quick on fewer


class LowRank:
    """The entries of a system, laid out as U and D."""

    def __init__(self, entries: Entries) -> None:
        values = len(entries.held)
        value = np.arange(values).repeat(np.diff(entries.starts))
        is_shared = entries.slot != NO_SLOT
        columns, column = np.unique(entries.column[is_shared], return_inverse=True)
        self.shares = np.zeros((values, len(columns)))
        self.sources = np.zeros((values, len(columns)), int)
        self.shares[value[is_shared], column] = entries.share[is_shared]
        self.sources[value[is_shared], column] = entries.source[is_shared]
        self.private_value = value[~is_shared]
        self.private_share = entries.share[~is_shared]
        self.private_source = entries.source[~is_shared]

    @classmethod
    def of(cls, entries: Entries) -> "LowRank | None":
        """The layout, if most columns are held for long and each value has noise to itself."""
        is_shared = entries.slot != NO_SLOT
        columns = np.count_nonzero(entries.opens)
        values = len(entries.held)
        if values * columns**2 < FEWEST_PAIRS or columns > min(2 * entries.slots, values):
            return None
        shared_so_far = np.append(0, is_shared.cumsum())[entries.starts]
        has_private = np.diff(shared_so_far) < np.diff(entries.starts)
        return cls(entries) if has_private.all() else None

    def solve(self, shown: Array, residuals: Array) -> tuple[Array, Array]:
        """Σ⁻¹ times the ``residuals`` (draws, values), and log det Σ. Either is NaN if it fails."""
        solved = np.full(residuals.shape, np.nan)
        log_determinant = np.full(len(residuals), np.nan)
        for draw, residual in enumerate(residuals):
            private = self.private_share * shown[draw, self.private_source]
            sd = np.sqrt(np.bincount(self.private_value, private * private))
            scaled = shown[draw].take(self.sources)
            scaled *= self.shares
            scaled /= sd[:, None]
            gram = blas.dsyrk(1.0, scaled.T)
            gram[np.diag_indices_from(gram)] += 1
            factor, failed = lapack.dpotrf(gram, overwrite_a=True)
            if not failed:
                mean, _ = lapack.dpotrs(factor, (residual / sd) @ scaled)
                solved[draw] = (residual / sd - scaled @ mean) / sd
                log_determinant[draw] = 2 * (np.log(sd).sum() + np.log(factor.diagonal()).sum())
        return solved, log_determinant
