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
MOST_PRODUCTS = 24  # of a parent and a number of the row; with more, a plane has none
CUTS, MOST_PASSES = 100, 30  # constraints that a pass of the linear programme adds


@dataclass(frozen=True, eq=False)
class Bound:
    """Below the values if ``side`` is −1, and above them if it is 1.

    Its terms are products of 1, a parent or a parent's logarithm, with 1 or a number of the row.
    With ``log`` their sum is its logarithm, and the row gives its first features.
    """

    side: int
    weights: Array  # (1 + 2 × parents, 1 + those of the row)
    unscaled: Array  # the centre and the size (2, parents) that turn features into parents
    log: bool = False
    softness: float = 0.0  # within this gap, the edge is not known

    @property
    def moves(self) -> bool:
        return bool(self.weights[1:].any())

    def __call__(self, examples: Examples, parents: Array) -> Array:
        """``parents`` are features (..., owners, features), and the result is (..., examples)."""
        slopes = (
            (self.of_parents(parents) @ self.weights)[..., examples.owner, :]
            if self.moves
            else self.weights[0]
        )
        total = (slopes * self.of_row(examples)).sum(axis=-1)
        return np.exp(np.minimum(total, 300)) if self.log else total

    def of_parents(self, features: Array) -> Array:
        raw = self.unscaled[0] + self.unscaled[1] * features[..., : self.unscaled.shape[1]]
        return np.concatenate([np.ones_like(raw[..., :1]), raw, np.log(raw.clip(1e-300))], axis=-1)

    def of_row(self, examples: Examples) -> Array:
        own = (examples.context if self.log else examples.numbers)[:, : self.weights.shape[1] - 1]
        return np.column_stack([np.ones(len(own)), np.nan_to_num(own)])

    def gaps(self, examples: Examples, step: float) -> Array:
        return self.side * (self(examples, examples.parents) - examples.y) + step / 2


class Edge(NamedTuple):
    bound: Bound
    jumps: bool  # whether the density does, so that no scale without this bound can serve


def find_edge(
    examples: Examples, side: int, step: float, covariates: int, unscaled: Array
) -> Edge | None:
    """The row has so many ``covariates`` among its features; ``unscaled`` is as in a Bound."""
    if len(examples.y) < FEWEST:
        return None
    few, found = examples.thinned(MOST_SCREENED), []
    x = np.hstack([few.parents[few.owner], few.context[:, :covariates]])
    for bound, fitted in _candidates(few, side, step, covariates, unscaled):
        gaps = bound.gaps(few, step)
        power = _power(gaps, x, np.count_nonzero(bound.weights) * fitted)
        # A parent that all values pass, some of them narrowly, is a bound however gently they end.
        close = not fitted and np.quantile(gaps, TAIL) < np.std(few.y) / 4
        if power < SLOPE or close:
            # A plane with more terms always lies a little nearer.
            nearness = np.log(np.maximum(gaps, np.quantile(gaps, TAIL) + 1e-300)).mean()
            found.append((nearness + 0.05 * fitted, bound, fitted, close))
    for _, bound, fitted, close in sorted(found, key=lambda own: own[0]):
        final = _frontier(examples, bound, step) if fitted else bound
        if final is None or (gaps := np.sort(final.gaps(examples, step)))[0] < -1e-6 * gaps[-1]:
            continue
        # All the examples may have pushed it back, and shown that the edge was only a thin tail.
        terms = np.count_nonzero(final.weights)
        if (power := _power(final.gaps(few, step), x, terms)) < SLOPE or close:
            softness = max(gaps[2 * terms], 1e-6 * np.median(gaps), 1e-300)
            return Edge(replace(final, softness=softness), power < JUMP)
    return None


def _candidates(
    examples: Examples, side: int, step: float, covariates: int, unscaled: Array
) -> Iterator[tuple[Bound, int]]:
    """With how each was fitted: 0 for not at all, 1 for a constant, 2 for a plane."""
    count = unscaled.shape[1]
    constant = Bound(side, np.eye(1 + 2 * count, 1), unscaled)
    for j in np.flatnonzero(np.ptp(examples.parents[:, :count], axis=0)):
        for log in (False, True):
            bound = replace(constant, weights=np.eye(1 + 2 * count, 1, -1 - int(j)), log=log)
            if bound.gaps(examples, step).min() > 0:
                yield bound, 0

    # In these, the weights that are not zero say which terms are to be fitted.
    line, logs = (np.zeros((1 + 2 * count, 1 + n)) for n in (examples.numbers.shape[1], covariates))
    line[0] = line[: 1 + count, 0] = logs[0] = logs[: 1 + count, 0] = 1
    line[: 1 + count, :-1] += count * line.shape[1] <= MOST_PRODUCTS
    logs[1 + count :, 0] = constant.of_parents(examples.parents)[:, 1 : 1 + count].min(axis=0) > 0
    shapes = [constant, replace(constant, weights=line)]
    shapes += [replace(constant, weights=logs, log=True)] * bool(examples.y.min() > step)
    for shape in shapes:
        if fitted := _frontier(examples, shape, step):
            yield fitted, 1 if shape is constant else 2


def _frontier(examples: Examples, shape: Bound, step: float) -> Bound | None:
    """A bound with the same terms. Constraints are added as they are found to be broken."""
    side, weights, terms = shape.side, np.zeros_like(shape.weights), shape.weights != 0
    terms[0, 0] = False
    y = examples.y - side * step / 2
    y = -side * (np.log(np.maximum(y, 1e-300)) if shape.log else y)
    if not terms.any():
        weights[0, 0] = -side * y.min()
        return replace(shape, weights=weights)
    left, right = np.nonzero(terms)
    x = (
        shape.of_parents(examples.parents)[:, left][examples.owner]
        * shape.of_row(examples)[:, right]
    )
    centre, unit = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    middle = np.median(y)
    size = np.median(np.abs(y - middle)) + 1e-300
    x, y = np.column_stack([np.ones(len(y)), (x - centre) / unit]), (y - middle) / size
    if not (np.isfinite(x).all() and np.abs(y).max() < 1e15):
        return None
    active = evenly(len(y)) < CUTS / len(y)
    limits = [(None, y.mean()), *((0, 0) if own == np.inf else (None, None) for own in unit)]
    for _ in range(MOST_PASSES):
        found = optimize.linprog(-np.eye(x.shape[1])[0], x[active], y[active], bounds=limits)
        if not found.success:
            return None
        gaps = np.where(active, np.inf, y - x @ found.x)
        if gaps.min() > -1e-9:
            weights[terms] = -side * size * found.x[1:] / unit
            weights[0, 0] = -side * (middle + size * found.x[0]) - weights[terms] @ centre
            return replace(shape, weights=weights)
        active[np.argpartition(gaps, CUTS)[:CUTS]] = True
    return None


def _power(gaps: Array, x: Array, fitted: int | np.integer) -> float:
    """Hill's estimate, from the gaps over their usual size at ``x``. A fit makes some of them 0."""
    count = max(int(TAIL * len(gaps)), FEWEST_IN_THE_TAIL)
    kept = np.argsort(gaps)[fitted:]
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
    return Bound(-1, np.zeros((1, 1)), np.zeros((2, 0)), softness=least)
