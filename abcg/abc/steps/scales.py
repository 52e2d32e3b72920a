"""The scales on which the regression step fits its line.

Scale parameters and their summaries relate linearly in logarithms, so a column that is never
negative and has a long right tail is taken in logarithms. That also keeps it positive. Arrays are
(rows, groups, columns).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.blocks.columns import parameter_columns, side_by_side
from abcg.abc.steps.regression_kernel import LARGEST
from abcg.graph.streams import generator
from abcg.graph.support import Support
from abcg.graph.values import Array


@dataclass(frozen=True)
class LogRule:
    """When a column is taken in logarithms."""

    skewness: float = 0.9  # which it must exceed in at least half the groups
    positive_share: float = 0.9  # of a parameter's draws; the rest may have underflowed to zero
    # Or the gain in log likelihood for each row. Noise in proportion to a scale gives 0.45.
    clear_gain: float = 0.15
    smallest_knee: float = 1e-150  # a smaller one would make ordinary values overflow
    knee_ratio: float = 100  # a knee so many times below a value leaves that a plain logarithm
    sign_rows: int = 1000  # draws from the whole prior, to see whether a parameter can be negative
    sign_cells: int = 200_000  # as far as so many numbers allow
    fewest_sign_rows: int = 20


LOG_RULE = LogRule()


@dataclass(frozen=True, eq=False)
class SoftLog:
    """asinh(x / knee) on some columns of the summaries: a logarithm that can take a zero."""

    columns: Array
    knee: Array

    @classmethod
    def of_skewed(cls, summaries: Array) -> "SoftLog":
        """The map of the columns that have one sign, and a long tail away from zero."""
        columns = np.flatnonzero(_is_skewed(summaries) | _is_skewed(-summaries))
        return cls(columns, _smallest_size(summaries[..., columns]))

    @classmethod
    def of_one_sign(cls, summaries: Array, target: Array) -> "SoftLog":
        """The map of every column of one sign. It is a logarithm as far down as the target."""
        both = np.concatenate([summaries, target])
        columns = np.flatnonzero(Support(both).one_sign)
        smallest = _smallest_size(both[..., columns])
        has_zeros = (both[..., columns] == 0).any(axis=(0, 1))
        return cls(columns, np.where(has_zeros, smallest, smallest / LOG_RULE.knee_ratio))

    def __call__(self, summaries: Array) -> Array:
        """Transform its columns, and leave the others as they are."""
        if not len(self.columns):
            return summaries
        result = summaries.copy()
        result[..., self.columns] = np.arcsinh(summaries[..., self.columns] / self.knee)
        return result


@dataclass(frozen=True, eq=False)
class Scales:
    """How a block's parameters and summaries are transformed before a line is fitted."""

    logged: Array  # the columns of the parameters that are taken in logarithms
    simplex: bool  # whether the parameters are shares that sum to one
    soft_log: SoftLog  # of the summaries

    @classmethod
    def fit(cls, block: Block, table: CandidateTable) -> "Scales":
        """Choose the scales from a large table. That is done once, in the pilot."""
        theta = parameter_columns(block, table.candidates)
        summaries = side_by_side(table.summaries, block.groups)
        support = Support(theta)
        logged = logged_columns(theta)
        soft_log = SoftLog.of_skewed(summaries)
        if support.is_simplex:
            return cls(logged, True, soft_log)
        non_negative = support.non_negative
        if non_negative.any():
            non_negative = non_negative & _support_of_the_prior(block).non_negative
        by_skewness = cls(logged[non_negative[logged]], False, soft_log)

        # A flat prior on a scale is not skewed, but its noise grows with it all the same.
        positive = np.flatnonzero(non_negative & support.positive)
        if len(positive) <= len(by_skewness.logged):
            return by_skewness
        target = side_by_side(table.targets, block.groups)
        all_logs = cls(positive, False, SoftLog.of_one_sign(summaries, target))
        gain = all_logs._log_likelihood(block, table) - by_skewness._log_likelihood(block, table)
        return all_logs if gain > LOG_RULE.clear_gain else by_skewness

    def suited_to(self, block: Block, table: CandidateTable) -> "Scales":
        """Return the scales without the logarithm of any parameter that is negative in a table."""
        if len(self.logged):
            negative = parameter_columns(block, table.candidates)[..., self.logged] < 0
            if negative.any():
                return replace(self, logged=self.logged[~negative.any(axis=(0, 1))])
        return self

    def columns(self, block: Block, table: CandidateTable) -> tuple[Array, Array]:
        """The table on these scales: the parameters, and the summaries less their target."""
        theta = with_logs(parameter_columns(block, table.candidates), self.logged)
        summaries = self.soft_log(side_by_side(table.summaries, block.groups))
        target = self.soft_log(side_by_side(table.targets, block.groups))
        # Numba would compile the kernel again for any other type or layout.
        if not (theta.dtype == float and theta.flags.carray):
            theta = np.array(theta, dtype=float, order="C")
        return theta, np.ascontiguousarray(summaries - target)

    def restore(self, corrected: Array, theta: Array, best_rows: Array) -> Array:
        """Take corrected values (groups, parameters) back to the parameters' natural scales.

        They are corrections of the ``best_rows`` of ``theta``.
        """
        if not self.simplex:
            return without_logs(corrected, self.logged)
        # A line knows nothing of the edges: it would wipe a tiny share out, or multiply it by
        # millions, and the Dirichlet above it would notice.
        best = theta[best_rows, np.arange(len(best_rows))]
        shares = np.clip(corrected, best / 2, best * 2)
        return shares / shares.sum(axis=-1, keepdims=True)

    def _log_likelihood(self, block: Block, table: CandidateTable) -> float:
        """How well a line explains the parameters, for each row, after Box and Cox (1964)."""
        all_theta, all_gaps = self.columns(block, table)
        total = 0.0
        for group in range(block.groups):
            theta, gap = usable_rows(all_theta[:, group], all_gaps[:, group])
            design = np.column_stack([np.ones(len(gap)), gap])
            residuals = theta - design @ np.linalg.lstsq(design, theta)[0]
            total -= np.log(np.square(residuals).sum(axis=0)).sum() / 2
            total -= theta[:, self.logged].sum() / max(len(theta), 1)  # the Jacobian
        return total / block.groups


def logged_columns(theta: Array) -> Array:
    """The parameters that are skewed enough for logarithms. A simplex needs a line for its sum."""
    if Support(theta).is_simplex:
        return np.empty(0, np.intp)
    mostly_positive = (theta > 0).mean(axis=(0, 1)) > LOG_RULE.positive_share
    return np.flatnonzero(_is_skewed(theta) & mostly_positive)


def with_logs(theta: Array, columns: Array) -> Array:
    """The parameters, with some columns in logarithms."""
    return _applied(np.log, theta, columns)


def without_logs(theta: Array, columns: Array) -> Array:
    """The inverse of :func:`with_logs`."""
    return _applied(np.exp, theta, columns)


def usable_rows(theta: Array, gap: Array) -> tuple[Array, Array]:
    """The rows of one group's table, (rows, columns), in which every square is finite."""
    usable = (np.abs(np.hstack([theta, gap])) < LARGEST).all(axis=1)
    return theta[usable], gap[usable]


def _applied(function: np.ufunc, theta: Array, columns: Array) -> Array:
    if not len(columns):
        return theta
    result = theta.astype(float)
    result[..., columns] = function(result[..., columns])
    return result


def _is_skewed(columns: Array) -> Array:
    """Which columns are never negative, and lean right in most groups."""
    finite = np.where(np.abs(columns) < LARGEST, columns, np.nan)
    count = np.isfinite(finite).sum(axis=0)
    centred = finite - np.nansum(finite, axis=0) / count
    cubes = np.nansum(centred**3, axis=0)
    skewness = np.sqrt(count) * cubes / np.nansum(centred**2, axis=0) ** 1.5
    return ((skewness > LOG_RULE.skewness).mean(axis=0) >= 0.5) & Support(columns).non_negative


def _smallest_size(columns: Array) -> Array:
    sizes = np.abs(columns)
    return np.where(sizes > LOG_RULE.smallest_knee, sizes, np.inf).min(axis=(0, 1))


def _support_of_the_prior(block: Block) -> Support:
    """The support over all values of the parents. A table shows it for one of those only."""
    simulator = block.simulator
    parameters = simulator.of_kind("parameter")
    width = sum(simulator.count(node.plate) * math.prod(node.shape) for node in parameters)
    rows = max(min(LOG_RULE.sign_rows, LOG_RULE.sign_cells // width), LOG_RULE.fewest_sign_rows)
    with simulator.executor.recording():  # failures here are not the run's
        values = simulator.prior(generator(0), rows)
    return Support(parameter_columns(block, values))
