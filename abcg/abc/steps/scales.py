"""A block's table as regression wants it: flat columns, on scales where a line fits.

Scale parameters and their summaries relate linearly in logarithms, so a column that is never
negative and has a long right tail is taken in logarithms. That also keeps it positive.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.graph.node import Array, Values
from abcg.graph.streams import generator
from abcg.graph.support import Support

SKEWED = 0.9
TINY = 1e-150  # a smaller knee would make ordinary values overflow
CLEARLY_BETTER = 0.15  # in log likelihood for each row; noise in proportion to a scale gives 0.45
SIGN_ROWS, SIGN_CELLS = 1000, 200_000  # of draws from the whole prior, to see a parameter's sign


def parameter_columns(block: Block, values: Values) -> Array:
    """(rows, the block's groups, parameters)."""
    if block.spec.component is not None:
        return values[block.nodes[0].name][..., block.spec.component, None]
    return side_by_side([values[node.name] for node in block.nodes], block.groups)


def parameter_values(block: Block, columns: Array, like: Values) -> Values:
    """The inverse of :func:`parameter_columns`, for one row (groups, parameters)."""
    if block.spec.component is not None:
        name = block.nodes[0].name
        vector = like[name].copy()
        vector[0, :, block.spec.component] = columns[:, 0]
        return {name: vector}
    values, start = {}, 0
    for node in block.nodes:
        shape = like[node.name].shape
        end = start + math.prod(shape) // block.groups
        values[node.name], start = columns[:, start:end].reshape(shape), end
    return values


def side_by_side(arrays: list[Array], groups: int) -> Array:
    flat = [array.reshape(len(array), groups, -1) for array in arrays]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)


def skewed(columns: Array) -> Array:
    """Which columns of (rows, groups, columns) are never negative and lean right in most groups."""
    finite = np.where(np.abs(columns) < 1e100, columns, np.nan)
    count = np.isfinite(finite).sum(axis=0)
    centred = finite - np.nansum(finite, axis=0) / count
    skew = np.sqrt(count) * np.nansum(centred**3, axis=0) / np.nansum(centred**2, axis=0) ** 1.5
    return ((skew > SKEWED).mean(axis=0) >= 0.5) & Support(columns).non_negative


@dataclass(frozen=True, eq=False)
class Softener:
    """asinh(x / knee) on skewed columns of one sign: a logarithm that can take a zero."""

    columns: Array
    knee: Array

    @classmethod
    def fit(cls, summaries: Array) -> "Softener":
        columns = np.flatnonzero(skewed(summaries) | skewed(-summaries))
        some = np.abs(summaries[..., columns])
        return cls(columns, np.where(some > TINY, some, np.inf).min(axis=(0, 1)))

    @classmethod
    def throughout(cls, summaries: Array, target: Array) -> "Softener":
        """On every column of one sign, and a logarithm as far down as the target."""
        both = np.concatenate([summaries, target])
        columns = np.flatnonzero(Support(both).one_sign)
        some = np.abs(both[..., columns])
        least = np.where(some > TINY, some, np.inf).min(axis=(0, 1))
        return cls(columns, np.where((some == 0).any(axis=(0, 1)), least, least / 100))

    def __call__(self, summaries: Array) -> Array:
        if not len(self.columns):
            return summaries
        result = summaries.copy()
        result[..., self.columns] = np.arcsinh(summaries[..., self.columns] / self.knee)
        return result


def logged_columns(theta: Array) -> Array:
    """The parameters to take in logarithms. Not a simplex, whose sum only a line preserves."""
    positive = (theta > 0).mean(axis=(0, 1)) > 0.9
    return np.flatnonzero(skewed(theta) & positive & (not Support(theta).is_simplex))


def _ever_negative(block: Block) -> Array:
    """A parameter that is positive given one value of its parents need not be given another."""
    simulator = block.simulator
    width = sum(
        simulator.count(n.plate) * math.prod(n.shape) for n in simulator.of_kind("parameter")
    )
    with simulator.executor.recording():
        values = simulator.prior(generator(0), max(min(SIGN_ROWS, SIGN_CELLS // width), 20))
    return ~Support(parameter_columns(block, values)).non_negative


def in_logs(theta: Array, logged: Array, function: np.ufunc = np.log) -> Array:
    if not len(logged):
        return theta
    result = theta.astype(float)
    result[..., logged] = function(result[..., logged])
    return result


@dataclass(frozen=True, eq=False)
class Scales:
    """Chosen once, from a pilot table."""

    logged: Array
    simplex: bool
    soften: Softener

    @classmethod
    def fit(cls, block: Block, table: CandidateTable) -> "Scales":
        theta = parameter_columns(block, table.candidates)
        summaries, target = (
            side_by_side(a, block.groups) for a in (table.summaries, table.targets)
        )
        logged, soften = logged_columns(theta), Softener.fit(summaries)
        if simplex := Support(theta).is_simplex:
            return cls(logged, simplex, soften)
        signed = ~Support(theta).non_negative
        signed = signed if signed.all() else signed | _ever_negative(block)
        plain = cls(logged[~signed[logged]], simplex, soften)
        # A flat prior on a scale is not skewed, but its noise grows with it all the same.
        positive = np.flatnonzero(~signed & Support(theta).positive)
        if len(positive) <= len(plain.logged):
            return plain
        proportional = cls(positive, simplex, Softener.throughout(summaries, target))
        gain = proportional._likelihood(block, table) - plain._likelihood(block, table)
        return proportional if gain > CLEARLY_BETTER else plain

    def _likelihood(self, block: Block, table: CandidateTable) -> float:
        """Of the parameters about a line, for each row, after Box and Cox (1964)."""
        total = 0.0
        for theta, gap in zip(*(a.swapaxes(0, 1) for a in self.columns(block, table)), strict=True):
            usable = (np.abs(np.hstack([theta, gap])) < 1e100).all(axis=1)
            theta, x = theta[usable], np.column_stack([np.ones(usable.sum()), gap[usable]])
            residuals = theta - x @ np.linalg.lstsq(x, theta)[0]
            total -= np.log(np.square(residuals).sum(axis=0)).sum() / 2
            total -= theta[:, self.logged].sum() / max(len(theta), 1)
        return total / block.groups

    def suited(self, block: Block, table: CandidateTable) -> "Scales":
        """Themselves, but with no logarithm of a column that this table shows to be negative."""
        if len(self.logged):
            theta = parameter_columns(block, table.candidates)[..., self.logged]
            if (negative := theta < 0).any():
                return replace(self, logged=self.logged[~negative.any(axis=(0, 1))])
        return self

    def columns(self, block: Block, table: CandidateTable) -> tuple[Array, Array]:
        """The parameters, and the summaries less their target; each (rows, groups, columns)."""
        theta = in_logs(parameter_columns(block, table.candidates), self.logged)
        gap = self.soften(side_by_side(table.summaries, block.groups))
        gap = gap - self.soften(side_by_side(table.targets, block.groups))
        if not (theta.dtype == float and theta.flags.carray):
            theta = np.array(theta, dtype=float, order="C")
        return theta, np.ascontiguousarray(gap)

    def restore(self, corrected: Array, theta: Array, rows: Array) -> Array:
        """The corrections of these rows of ``theta``, back on the parameters' own scales."""
        if not self.simplex:
            return in_logs(corrected, self.logged, np.exp)
        # A line knows nothing of the edges: it would wipe a tiny share out, or multiply it by
        # millions, and the Dirichlet above it would notice.
        best = theta[rows, np.arange(len(rows))]
        shares = np.clip(corrected, best / 2, best * 2)
        return shares / shares.sum(axis=-1, keepdims=True)
