"""The increasing maps y = g(x) that may lie between a normal vector x and the data y.

A constant within a map needs no entry here, since x takes it in: 10ˣ and 3 eˣ are both ``exp``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from abcg.graph.values import Array

Map = Callable[[Array], Array]


class Monotone(NamedTuple):
    """A map with its inverse, and the logarithm of the inverse's slope, dx / dy, at y."""

    forward: Map
    inverse: Map
    log_slope: Map
    rounding: float = 1.0  # the size of the numbers that round a y near zero, as in log(1 + eˣ)


def _logit_slope(y: Array) -> Array:
    return -np.log(y) - np.log1p(-y)


IDENTITY = "identity"
LINKS = {
    IDENTITY: Monotone(np.asarray, np.asarray, np.zeros_like, rounding=0.0),
    "exp": Monotone(np.exp, np.log, lambda y: -np.log(y), rounding=0.0),
    "expit": Monotone(special.expit, special.logit, _logit_slope),
    "100 expit": Monotone(
        lambda x: 100 * special.expit(x),
        lambda y: special.logit(y / 100),
        lambda y: _logit_slope(y / 100) - np.log(100),
    ),
    "expm1": Monotone(np.expm1, np.log1p, lambda y: -np.log1p(y)),
    "softplus": Monotone(
        lambda x: np.logaddexp(x, 0),
        lambda y: y + np.log(-np.expm1(-y)),
        lambda y: -np.log(-np.expm1(-y)),
    ),
    "the normal distribution function": Monotone(
        special.ndtr, special.ndtri, lambda y: -stats.norm.logpdf(special.ndtri(y))
    ),
    "tanh": Monotone(np.tanh, np.arctanh, lambda y: -np.log1p(-y * y)),
    "sinh": Monotone(np.sinh, np.arcsinh, lambda y: -0.5 * np.log1p(y * y)),
}


class ValueLinks:
    """The link of each of some values, which lie along the last axis of an array.

    ``names`` has a link for each response, and ``responses`` has the response of each value.
    """

    def __init__(self, names: Sequence[str], responses: Array) -> None:
        of_values = np.asarray(names)[responses]
        self._masks = {name: of_values == name for name in names if name != IDENTITY}

    @property
    def any(self) -> bool:
        """Whether some value has a link other than the identity."""
        return bool(self._masks)

    def forward(self, x: Array) -> Array:
        """The data that these normal values give."""
        return self._applied(x, x, lambda link: link.forward)

    def inverse(self, y: Array) -> Array:
        """The normal values that give these data."""
        return self._applied(y, y, lambda link: link.inverse)

    def log_slope(self, y: Array) -> Array:
        """What the links add to the log density of these data."""
        return self._applied(y, np.zeros(y.shape), lambda link: link.log_slope)

    def data_magnitude(self, y: Array) -> Array:
        """The size of the numbers whose rounding these data carry."""
        return self._applied(y, np.abs(y), lambda link: lambda part: np.abs(part) + link.rounding)

    def magnitude(self, x: Array, y: Array) -> Array:
        """The same for the normal values ``x`` that were found from the data ``y``."""
        if not self.any:
            return np.abs(x)
        return np.abs(x) + self.data_magnitude(y) * np.exp(self.log_slope(y))

    def _applied(self, array: Array, unlinked: Array, map_of: Callable[[Monotone], Map]) -> Array:
        result = unlinked.astype(float) if self.any else unlinked
        for name, mask in self._masks.items():
            where = slice(None) if mask.all() else mask
            result[..., where] = map_of(LINKS[name])(array[..., where])
        return result
