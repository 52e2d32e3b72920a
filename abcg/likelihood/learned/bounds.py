"""Bounds of a response that may move with the parents, such as a delay that no time is below.

A smooth density cannot end at an edge, so it would give some probability to impossible data. On
the logarithm of the gap to the edge, it need not. A bound is the highest plane that lies below all
simulations, a linear programme (Aigner and Chu, 1968), either of the values or of their logarithms.
That is a regression on the parents, so ``graph/support.py`` cannot give it.

Any sample has a lowest plane, so the gaps must also show that the density ends there. Near an edge,
the share of gaps below g grows like a *power* of g. That is 1 where the density jumps, 2 where it
rises like a line, and above 3 in a tail that has no end.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import optimize

from abcg.graph.values import Array
from abcg.likelihood.examples import Examples, evenly


@dataclass(frozen=True)
class EdgeSearch:
    """How a bound is found, and what counts as one."""

    fewest: int = 500  # examples, below which no edge can be told from a tail
    most_screened: int = 8000  # examples, on which the candidates are compared
    tail: float = 0.02  # the share of smallest gaps, whose spacing shows how the density ends
    fewest_in_the_tail: int = 60
    further: int = 5  # times as many gaps, which must follow the same power
    jump_power: float = 1.5  # below this power, the density jumps at the edge
    edge_power: float = 2.5  # and below this there is an edge at all
    close: float = 0.25  # sds of the values, within which the smallest gaps to a parent must lie
    penalty: float = 0.05  # on the mean log gap: a plane with more terms always lies a bit nearer
    most_products: int = 24  # of a parent and a number of the row; with more, a plane has none
    cuts: int = 100  # constraints that a pass of the linear programme adds
    most_passes: int = 30


SEARCH = EdgeSearch()


@dataclass(frozen=True, eq=False)
class Bound:
    """A limit of a response: a sum of terms, or with ``log`` the exponential of one.

    A term is a product of 1, a parent or a parent's logarithm, with 1 or a number of the row. With
    ``log``, the row gives its first features in place of its numbers.
    """

    side: int  # −1 below the values, and 1 above them
    weights: Array  # (1 + 2 × parents, 1 + those of the row)
    unscaled: Array  # the centre and the size (2, parents) that turn features into parents
    log: bool = False
    softness: float = 0.0  # within this gap, the edge is not known

    @property
    def moves(self) -> bool:
        """Whether it depends on the parents."""
        return bool(self.weights[1:].any())

    def __call__(self, examples: Examples, parents: Array) -> Array:
        """Return it (..., examples), at the parents' features (..., owners, features)."""
        slopes = self.weights[0]
        if self.moves:
            slopes = (self.of_parents(parents) @ self.weights)[..., examples.owner, :]
        total = (slopes * self.of_row(examples)).sum(axis=-1)
        return np.exp(np.minimum(total, 300)) if self.log else total

    def of_parents(self, features: Array) -> Array:
        """Return the terms' factors from the parents: 1, their values and their logarithms."""
        centre, size = self.unscaled
        values = centre + size * features[..., : len(centre)]
        ones = np.ones_like(values[..., :1])
        return np.concatenate([ones, values, np.log(values.clip(1e-300))], axis=-1)

    def of_row(self, examples: Examples) -> Array:
        """Return the terms' factors from each row, of which the first is 1."""
        columns = (examples.context if self.log else examples.numbers)[:, : len(self.weights.T) - 1]
        return np.column_stack([np.ones(len(columns)), np.nan_to_num(columns)])

    def gaps(self, examples: Examples, step: float) -> Array:
        """Return how far inside it some simulations are, on a grid of this ``step`` or of none."""
        return self.side * (self(examples, examples.parents) - examples.y) + step / 2


def zero(least: float) -> Bound:
    """Return the lower bound at zero, of values that are seldom below ``least``."""
    return Bound(-1, np.zeros((1, 1)), np.zeros((2, 0)), softness=least)


class Edge(NamedTuple):
    """A bound at which the density was seen to end."""

    bound: Bound
    jumps: bool  # whether the density does, so that no scale without this bound can serve


class _Freedom(IntEnum):
    """How much of a candidate is fitted to the simulations."""

    NONE = 0  # it is one of the parents
    CONSTANT = 1
    PLANE = 2


def find_edge(
    examples: Examples, side: int, step: float, covariates: int, unscaled: Array
) -> Edge | None:
    """Find the nearest bound on one ``side`` at which the density ends, if there is one.

    The first ``covariates`` features of a row are its covariates. ``unscaled`` is as in a `Bound`.
    """
    if len(examples.y) < SEARCH.fewest:
        return None
    few = examples.thinned(SEARCH.most_screened)
    x = np.hstack([few.parents[few.owner], few.context[:, :covariates]])
    screened = []
    for bound, freedom in _candidates(few, side, step, covariates, unscaled):
        gaps = bound.gaps(few, step)
        small_gap = np.quantile(gaps, SEARCH.tail)
        power = _power(gaps, x, np.count_nonzero(bound.weights) * freedom)
        # A parent that all values pass, some of them narrowly, is a bound however gently they end.
        is_close = freedom == _Freedom.NONE and small_gap < SEARCH.close * np.std(few.y)
        if power < SEARCH.edge_power or is_close:
            distance = np.log(np.maximum(gaps, small_gap + 1e-300)).mean()
            screened.append((distance + SEARCH.penalty * freedom, bound, freedom, is_close))

    for _, bound, freedom, is_close in sorted(screened, key=lambda entry: entry[0]):
        final = bound if freedom == _Freedom.NONE else _frontier(examples, bound, step)
        if final is None:
            continue
        gaps = np.sort(final.gaps(examples, step))
        if gaps[0] < -1e-6 * gaps[-1]:
            continue
        # All the examples may have pushed it back, and shown that the edge was only a thin tail.
        terms = np.count_nonzero(final.weights)
        power = _power(final.gaps(few, step), x, terms)
        if power < SEARCH.edge_power or is_close:
            softness = max(gaps[2 * terms], 1e-6 * np.median(gaps), 1e-300)
            return Edge(replace(final, softness=softness), power < SEARCH.jump_power)
    return None


def _candidates(
    examples: Examples, side: int, step: float, covariates: int, unscaled: Array
) -> Iterator[tuple[Bound, _Freedom]]:
    """Yield each parent that no value passes, then the nearest constant and planes."""
    count = unscaled.shape[1]
    factors = 1 + 2 * count
    constant = Bound(side, np.eye(factors, 1), unscaled)
    for parent in np.flatnonzero(np.ptp(examples.parents[:, :count], axis=0)):
        for log in (False, True):
            bound = replace(constant, weights=np.eye(factors, 1, -1 - int(parent)), log=log)
            if bound.gaps(examples, step).min() > 0:
                yield bound, _Freedom.NONE

    # In these patterns, the weights that are not zero say which terms are to be fitted.
    line = np.zeros((factors, 1 + examples.numbers.shape[1]))
    line[0] = 1
    line[: 1 + count, 0] = 1
    if count * line.shape[1] <= SEARCH.most_products:
        line[: 1 + count, :-1] = 1  # the last number is the value before
    patterns = [(constant, _Freedom.CONSTANT), (replace(constant, weights=line), _Freedom.PLANE)]
    if examples.y.min() > step:
        logs = np.zeros((factors, 1 + covariates))
        logs[0] = 1
        logs[: 1 + count, 0] = 1
        parents = constant.of_parents(examples.parents)[:, 1 : 1 + count]
        logs[1 + count :, 0] = parents.min(axis=0) > 0
        patterns.append((replace(constant, weights=logs, log=True), _Freedom.PLANE))
    for pattern, freedom in patterns:
        if fitted := _frontier(examples, pattern, step):
            yield fitted, freedom


def _frontier(examples: Examples, pattern: Bound, step: float) -> Bound | None:
    """Fit the nearest bound that has the terms of ``pattern``, if the programme can be solved."""
    side = pattern.side
    weights = np.zeros_like(pattern.weights)
    terms = pattern.weights != 0
    terms[0, 0] = False
    # An upper bound of the values is a lower bound of their negatives.
    y = examples.y - side * step / 2
    y = -side * (np.log(np.maximum(y, 1e-300)) if pattern.log else y)
    if not terms.any():
        weights[0, 0] = -side * y.min()
        return replace(pattern, weights=weights)

    left, right = np.nonzero(terms)
    of_parents = pattern.of_parents(examples.parents)[:, left][examples.owner]
    x = of_parents * pattern.of_row(examples)[:, right]
    centre = x.mean(axis=0)
    unit = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    middle = np.median(y)
    size = np.median(np.abs(y - middle)) + 1e-300
    plane = _highest_plane((x - centre) / unit, (y - middle) / size, np.isinf(unit))
    if plane is None:
        return None
    weights[terms] = -side * size * plane[1:] / unit
    weights[0, 0] = -side * (middle + size * plane[0]) - weights[terms] @ centre
    return replace(pattern, weights=weights)


def _highest_plane(x: Array, y: Array, unused: Array) -> Array | None:
    """Return the intercept and slopes of the plane below all ``y`` that is highest where x = 0.

    The programme starts with a few of the constraints, and adds those that are found to be broken.
    """
    if not (np.isfinite(x).all() and np.abs(y).max() < 1e15):
        return None
    x = np.column_stack([np.ones(len(y)), x])
    limits = [(None, y.mean()), *((0, 0) if is_unused else (None, None) for is_unused in unused)]
    active = evenly(len(y)) < SEARCH.cuts / len(y)
    for _ in range(SEARCH.most_passes):
        found = optimize.linprog(-np.eye(x.shape[1])[0], x[active], y[active], bounds=limits)
        if not found.success:
            return None
        gaps = np.where(active, np.inf, y - x @ found.x)
        if gaps.min() > -1e-9:
            return found.x
        active[np.argpartition(gaps, SEARCH.cuts)[: SEARCH.cuts]] = True
    return None


def _power(gaps: Array, x: Array, skipped: int | np.integer) -> float:
    """Estimate the power with which the smallest gaps grow, by Hill's method, erring high.

    A fit makes the very smallest zero, so those are ``skipped``. The gaps are taken as they are,
    and also over their usual size at the features ``x``.
    """
    count = max(int(SEARCH.tail * len(gaps)), SEARCH.fewest_in_the_tail)
    kept = np.argsort(gaps)[skipped:]
    logs = np.log(np.maximum(gaps[kept], 1e-300))
    x = np.column_stack([np.ones(len(kept)), x[kept].clip(-10, 10)])
    powers = []
    for ordered in (np.sort(logs), np.sort(logs - x @ np.linalg.lstsq(x, logs)[0])):
        powers.append(1 / max(np.mean(ordered[count] - ordered[:count]), 1e-9))
        # The few values far out in a long tail are spaced like that too, but the next are not.
        rise = ordered[SEARCH.further * count] - ordered[count]
        powers.append(np.log(SEARCH.further) / max(rise, 1e-9))
    return max(powers)
