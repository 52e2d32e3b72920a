"""The support of a distribution, as far as its draws reveal it.

A model is declared by functions that draw, so nothing says that a scale is positive or that some
shares sum to one. Whatever needs to know asks :class:`Support`: to choose a logarithm or a logit,
to keep an adjusted draw possible, or to end a plotted density at its bound.

Draws are evidence and not proof: those of a normal far above zero are all positive. A caller that
has a density confirms a bound with it, as the transforms of the priors do. A bound that moves with
the parents is a regression on them, which ``likelihood/learned/bounds.py`` fits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from abcg.graph.values import Array


@dataclass(frozen=True)
class Evidence:
    """How much the draws must show before a feature of the support is believed."""

    fewest_for_a_bound: int = 100  # draws
    outer_share: float = 0.05  # the draws at each end whose crowding shows a bound
    crowded_span: float = 0.25  # they crowd if they span less than this, in interquartile ranges
    repeated_share: float = 0.002  # a share of equal draws that rounding does not explain
    fewest_repeats: int = 4  # so many equal draws may be chance in any sample
    hole_ratio: float = 25  # a gap over the mean of those beside it: once in 10⁸ by chance
    gaps_beside: int = 20  # on each side of a hole
    unlike_normal: float = 7  # standard errors of a skewness or a kurtosis
    most_paired: int = 6  # with more columns than this, only neighbours are paired


EVIDENCE = Evidence()


class Support:
    """What an array of draws shows of the values that are possible.

    The draws are (..., columns), and the answers have a value for each column, unless they are
    about all columns together. A flat array is one column, whose answers are scalars. NaN marks a
    missing draw and is left out. Nothing is computed until it is asked for.
    """

    def __init__(self, draws: ArrayLike) -> None:
        self._draws = np.asarray(draws, dtype=float)
        self._width = self._draws.shape[-1] if self._draws.ndim > 1 else 1
        self._row_axes = tuple(range(max(self._draws.ndim - 1, 1)))

    @cached_property
    def low(self) -> Array:
        """The smallest draw."""
        return np.fmin.reduce(self._draws, axis=self._row_axes, initial=np.inf)

    @cached_property
    def high(self) -> Array:
        """The largest draw."""
        return np.fmax.reduce(self._draws, axis=self._row_axes, initial=-np.inf)

    @property
    def non_negative(self) -> Array:
        """Whether no draw is below zero. A draw of zero may be one that underflowed."""
        return self.low >= 0

    @property
    def positive(self) -> Array:
        """Whether every draw has a finite logarithm."""
        return self.low > 0

    @property
    def unit(self) -> Array:
        """Whether the draws lie between zero and one, ends included."""
        return self.non_negative & (self.high <= 1)

    @property
    def open_unit(self) -> Array:
        """Whether every draw has a finite logit."""
        return self.positive & (self.high < 1)

    @property
    def one_sign(self) -> Array:
        """Whether the draws never cross zero."""
        return self.non_negative | (self.high <= 0)

    @property
    def whole(self) -> Array:
        """Whether the draws are whole numbers."""
        is_whole = (self._draws == np.rint(self._draws)) | np.isnan(self._draws)
        return np.asarray(is_whole.all(axis=self._row_axes))

    @property
    def is_simplex(self) -> bool:
        """Whether the columns are shares that sum to one."""
        if self._width < 2 or not self.non_negative.all():
            return False
        return len(self._finite_rows) > 0 and np.allclose(self._finite_rows.sum(axis=1), 1)

    @property
    def has_atoms(self) -> bool:
        """Whether single values of some column have a probability, as on a grid or at a spike."""
        return any(_has_atoms(column) for column in self._finite_rows.T)

    @property
    def has_hole(self) -> bool:
        """Whether some column avoids an interval that has draws on both sides."""
        return any(_has_hole(column) for column in self._finite_rows.T)

    @property
    def is_box(self) -> bool:
        """Whether the value of one column puts no limit on another, as an order or a disc does.

        That is known of independent columns, and of those that depend on each other as normal ones
        do. A linear tie between normal columns also passes, since a linear adjustment keeps it.
        """
        from scipy.special import ndtri  # SciPy is slow to import

        draws = self._finite_rows[:, np.ptp(self._finite_rows, axis=0) > 0]
        if draws.shape[1] < 2:
            return True
        # Ties, which only underflow leaves, must not follow the order of the rows.
        order = np.lexsort((np.random.default_rng(0).random(draws.shape), draws), axis=0)
        scores = ndtri((order.argsort(axis=0) + 0.5) / len(draws))
        return _is_normal(scores, may_be_singular=False) or _is_normal(draws, may_be_singular=True)

    def bounds(self, including: ArrayLike = ()) -> tuple[float, float]:
        """The lower and the upper bound of one column; infinite where it ends in a tail.

        Draws crowd against a bound and thin out along a tail. Those that come close to zero and
        never cross it are bounded there. ``including`` are further values that are known to be
        possible, such as a posterior's draws beside those of its prior.
        """
        (values,) = self._finite_rows.T
        if len(values) < EVIDENCE.fewest_for_a_bound:
            return -np.inf, np.inf
        possible = np.append(values, including)
        possible = possible[np.isfinite(possible)]
        low = float(possible.min())
        high = float(possible.max())
        shares = [EVIDENCE.outer_share, 0.25, 0.75, 1 - EVIDENCE.outer_share]
        first, lower_quartile, upper_quartile, last = np.quantile(values, shares)
        near = EVIDENCE.crowded_span * (upper_quartile - lower_quartile)
        if 0 <= low < near:
            low = 0.0
        elif first - low >= near:
            low = -np.inf
        if high - last >= near:
            high = np.inf
        return low, high

    @cached_property
    def _finite_rows(self) -> Array:
        rows = self._draws.reshape(-1, self._width)
        return rows[np.isfinite(rows).all(axis=1)]


def with_pairs(values: Array) -> Array:
    """The columns of (..., columns), followed by the sums and the differences of their pairs.

    An order between two columns, or a limit on their total, is a bound of one of these.
    """
    width = values.shape[-1]
    if width == 1:
        return values
    if width <= EVIDENCE.most_paired:
        left, right = (values[..., index] for index in np.triu_indices(width, 1))
    else:
        left = values[..., :-1]
        right = values[..., 1:]
    return np.concatenate([values, left + right, left - right], axis=-1)


def _has_atoms(column: Array) -> bool:
    """Whether some values, but not all, repeat. Those that underflow to an end do not count."""
    values, counts = np.unique(column, return_counts=True)
    if len(values) < 2:
        return False
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    isolated = np.minimum(gaps[:-1], gaps[1:]) > 1e-12 * np.abs(values) + 1e-100
    repeats = (counts[isolated] - 1).sum()
    return bool(repeats > max(EVIDENCE.repeated_share * len(column), EVIDENCE.fewest_repeats))


def _has_hole(column: Array) -> bool:
    """Whether a gap between neighbouring values is far wider than the gaps on both its sides."""
    beside = EVIDENCE.gaps_beside
    gaps = np.diff(np.unique(column))
    if len(gaps) <= 2 * beside:
        return False
    means = sliding_window_view(gaps, beside).mean(axis=1)
    around = np.maximum(means[: -beside - 1], means[beside + 1 :])
    return bool((gaps[beside:-beside] > EVIDENCE.hole_ratio * around).any())


def _is_normal(draws: Array, may_be_singular: bool) -> bool:
    """Whether (rows, columns) have a normal's skewness and kurtosis in many directions.

    The directions are the columns, their principal axes, and the pairs of each.
    """
    standard = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    if not np.isfinite(standard).all():
        return False
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    if variances[0] < 1e-3 and not may_be_singular:
        return False
    principal = np.where(variances > 1e-9, standard @ axes / np.sqrt(np.abs(variances)), 0)
    directions = np.hstack([with_pairs(standard), with_pairs(principal)])
    directions = directions[:, directions.std(axis=0) > 1e-4]
    directions /= directions.std(axis=0)
    square = directions * directions
    skewness = (square * directions).mean(axis=0)
    excess_kurtosis = (square * square).mean(axis=0) - 3
    # In n normal draws, these have the variances 6 / n and 24 / n.
    errors = np.maximum(np.abs(skewness) / 6**0.5, np.abs(excess_kurtosis) / 24**0.5)
    return bool(errors.max(initial=0) * len(standard) ** 0.5 < EVIDENCE.unlike_normal)
