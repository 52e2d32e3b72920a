"""Bounds of a response that may move with the parents, such as a delay that no time is below.

A smooth density cannot end at an edge, so it would give some probability to impossible data. On
the logarithm of the gap to the edge, it need not. A bound is the highest plane that lies below all
simulations, a linear programme (Aigner and Chu, 1968), either of the values or of their logarithms.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from abcg.graph.node import Array
from abcg.likelihood.examples import Examples, evenly

FEWEST, MOST_SCREENED = 500, 8000  # examples
TAIL, FEWEST_IN_THE_TAIL = 0.02, 60  # the smallest gaps, whose spacing shows how the density ends
# Near an edge, the share of gaps below g grows like g to a power. That is 1 where the density
# jumps, 2 where it rises like a line, and above 3 in a tail that has no end.
JUMP, SLOPE = 1.5, 2.5
FURTHER = 5  # times as many gaps, which must follow the same power
CUTS, MOST_PASSES = 100, 30  # constraints that a pass of the linear programme adds


@dataclass(frozen=True, eq=False)
class Bound:
    """Below the values if ``side`` is −1, and above them if it is 1."""

    side: int
    intercept: float
    of_parents: Array  # (features,)
    of_row: Array  # of its numbers; or with ``log``, of its first features
    log: bool = False
    softness: float = 0.0  # within this gap, the edge is not known

    @property
    def moves(self) -> bool:
        return bool(self.of_parents.any())

    def __call__(self, examples: Examples, parents: Array) -> Array:
        """``parents`` are (..., owners, features), and the result is (..., examples)."""
        total = self.intercept + _row(examples, self.log, len(self.of_row)) @ self.of_row
        if self.moves:
            total = total + (parents @ self.of_parents)[..., examples.owner]
        return np.exp(np.minimum(total, 300)) if self.log else total

    def gaps(self, examples: Examples, step: float) -> Array:
        return self.side * (self(examples, examples.parents) - examples.y) + step / 2


class Edge(NamedTuple):
    bound: Bound
    jumps: bool  # whether the density does, so that no scale without this bound can serve


def find_edge(
    examples: Examples, side: int, step: float, covariates: int, unscaled: Array
) -> Edge | None:
    """``unscaled`` is the centre and the size (2, features) that turn features into parents."""
    if len(examples.y) < FEWEST:
        return None
    few, found = examples.thinned(MOST_SCREENED), []
    x = np.hstack([few.parents[few.owner], few.context[:, :covariates]])
    for bound, fitted in _candidates(few, side, step, covariates, unscaled):
        gaps = bound.gaps(few, step)
        power = _power(gaps, x, np.count_nonzero([*bound.of_parents, *bound.of_row]) * fitted)
        # A parent that all values pass, some of them narrowly, is a bound however gently they end.
        close = not fitted and np.quantile(gaps, TAIL) < np.std(few.y) / 4
        if power < SLOPE or close:
            # A plane with more terms always lies a little nearer.
            nearness = np.log(np.maximum(gaps, np.quantile(gaps, TAIL) + 1e-300)).mean()
            found.append((nearness + 0.05 * fitted, bound, fitted, close))
    for _, bound, fitted, close in sorted(found, key=lambda own: own[0]):
        final = _frontier(examples, bound, step, fitted > 1) if fitted else bound
        if final is None or (gaps := np.sort(final.gaps(examples, step)))[0] < -1e-6 * gaps[-1]:
            continue
        # All the examples may have pushed it back, and shown that the edge was only a thin tail.
        terms = np.count_nonzero([*final.of_parents, *final.of_row])
        if (power := _power(final.gaps(few, step), x, terms)) < SLOPE or close:
            softness = max(gaps[2 + 2 * terms], 1e-6 * np.median(gaps), 1e-300)
            return Edge(replace(final, softness=softness), power < JUMP)
    return None


def _candidates(
    examples: Examples, side: int, step: float, covariates: int, unscaled: Array
) -> Iterator[tuple[Bound, int]]:
    """With how each was fitted: 0 for not at all, 1 for a constant, 2 for a plane."""
    features = examples.parents.shape[1]
    for j in np.flatnonzero(np.ptp(examples.parents[:, : features // 2], axis=0)):
        for log in (False, True):
            slope = unscaled[1] * (np.arange(features) == j)
            bound = Bound(side, unscaled[0, j], slope, np.empty(0), log)
            if bound.gaps(examples, step).min() > 0:
                yield bound, 0
    planes = [
        (False, examples.numbers.shape[1]),
        *[(True, covariates)] * bool(examples.y.min() > step),
    ]
    for plane, (log, width) in [(False, (False, 0)), *((True, own) for own in planes)]:
        shape = Bound(side, 0.0, np.zeros(features), np.zeros(width), log)
        if fitted := _frontier(examples, shape, step, plane):
            yield fitted, 1 + plane


def _frontier(examples: Examples, shape: Bound, step: float, plane: bool) -> Bound | None:
    """A bound of the same kind. Constraints are added as they are found to be broken."""
    side, features = shape.side, len(shape.of_parents)
    y = examples.y + side * -step / 2
    y = -side * (np.log(np.maximum(y, 1e-300)) if shape.log else y)
    if not plane:
        return replace(shape, intercept=float(-side * y.min()))
    # The parents' logarithms are terms only of a bound that is itself a logarithm.
    parents = examples.parents * (shape.log | (np.arange(features) < features // 2))
    x = np.hstack([parents[examples.owner], _row(examples, shape.log, len(shape.of_row))])
    centre, unit = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    middle = np.median(y)
    size = np.median(np.abs(y - middle)) + 1e-300
    x, y = np.column_stack([np.ones(len(y)), (x - centre) / unit]), (y - middle) / size
    active = evenly(len(y)) < CUTS / len(y)
    limits = [(None, y.mean()), *((0, 0) if own == np.inf else (None, None) for own in unit)]
    for _ in range(MOST_PASSES):
        found = optimize.linprog(-np.eye(x.shape[1])[0], x[active], y[active], bounds=limits)
        if not found.success:
            return None
        gaps = np.where(active, np.inf, y - x @ found.x)
        if gaps.min() > -1e-9:
            slopes = -side * size * found.x[1:] / unit
            intercept = -side * (middle + size * found.x[0]) - slopes @ centre
            return Bound(side, intercept, slopes[:features], slopes[features:], shape.log)
        active[np.argpartition(gaps, CUTS)[:CUTS]] = True
    return None


def _row(examples: Examples, log: bool, width: int) -> Array:
    return np.nan_to_num((examples.context if log else examples.numbers)[:, :width]).astype(float)


def _power(gaps: Array, x: Array, fitted: int | np.integer) -> float:
    """Hill's estimate, from the gaps over their usual size at ``x``. A fit makes some of them 0."""
    count = max(int(TAIL * len(gaps)), FEWEST_IN_THE_TAIL)
    kept = np.argsort(gaps)[1 + fitted :]
    logs = np.log(np.maximum(gaps[kept], 1e-300))
    x = np.column_stack([np.ones(len(kept)), x[kept].clip(-10, 10)])
    powers = []
    for own in (logs, logs - x @ np.linalg.lstsq(x, logs)[0]):
        own = np.sort(own)
        powers.append(1 / max(np.mean(own[count] - own[:count]), 1e-9))
        # The few values far out in a long tail are spaced like that too, but the next are not.
        powers.append(np.log(FURTHER) / max(own[FURTHER * count] - own[count], 1e-9))
    return max(powers)


def zero(least: float) -> Bound:
    return Bound(-1, 0.0, np.zeros(0), np.zeros(0), softness=least)
