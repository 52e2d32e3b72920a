"""The coefficients of a target, and the linear predictors through which its rows see them.

A vector of *components* holds the values of some variables side by side, in all their groups.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array, Values

# Takes the values of some points, and gives the log density of each row of data: (points, rows).
RowDensities = Callable[[Values], Array]


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """Variables on which each of some rows depends only through one weighted sum of them."""

    names: tuple[str, ...]
    rows: Array  # the indices of those rows
    design: Array  # (rows, components): the weights, each row's up to a factor
    # (components,): a step that changes a row's log density by about its own size, or by one
    unit: Array
    probe: Array  # (components,): a very short step, which changes the sum of every row

    @cached_property
    def probed(self) -> Array:
        """The change of each row's sum under the ``probe``."""
        return self.design @ self.probe


class Slopes(NamedTuple):
    """The log likelihood at some points, and its slope in each row's linear predictors."""

    log_likelihood: Array  # (points,)
    by_predictor: list[Array]  # each (points, its rows); zero where the density ends


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The variables of some linear predictors, such as that of a mean and that of a log sd."""

    row_densities: RowDensities
    predictors: tuple[LinearPredictor, ...]
    origin: Values  # coordinates of one chain, at which the likelihood was finite
    elementwise: frozenset[str]  # the variables in which each coordinate makes one component

    @property
    def names(self) -> tuple[str, ...]:
        """The variables, in the order of their components."""
        return tuple(name for predictor in self.predictors for name in predictor.names)

    def slopes(self, constants: Values, values: Values) -> Slopes:
        """Measure the slopes at some points, by one evaluation more for each predictor."""
        probed = [stepped(values, each.names, each.probe) for each in self.predictors]
        together = {name: np.concatenate([at[name] for at in (values, *probed)]) for name in values}
        before, *after = np.split(self.row_densities(constants | together), 1 + len(probed))
        by_predictor = []
        for predictor, rows in zip(self.predictors, after, strict=True):
            slopes = (rows - before)[:, predictor.rows] / predictor.probed
            by_predictor.append(np.where(np.isfinite(slopes), slopes, 0))
        return Slopes(before.sum(axis=1), by_predictor)

    def gradient(self, constants: Values, values: Values) -> Array:
        """Return the gradient of the log likelihood in the components: (points, components)."""
        pairs = zip(self.slopes(constants, values).by_predictor, self.predictors, strict=True)
        return np.hstack([slopes @ predictor.design for slopes, predictor in pairs])


def components(values: Mapping[str, Array], names: Iterable[str]) -> Array:
    """Put the values of these variables side by side: (points, components)."""
    return np.hstack([values[name].reshape(len(values[name]), -1) for name in names])


def stepped(values: Values, names: Sequence[str], steps: Array) -> Values:
    """Add steps (components,) to these variables, or steps (points, components) to one point."""
    moved = components(values, names) + steps
    points = len(moved)
    result = {
        name: value if len(value) == points else value.repeat(points, axis=0)
        for name, value in values.items()
    }
    ends = np.cumsum([values[name][0].size for name in names])
    for name, part in zip(names, np.split(moved, ends[:-1], axis=1), strict=True):
        result[name] = part.reshape(points, *values[name].shape[1:])
    return result
