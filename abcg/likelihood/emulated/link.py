"""The scale on which a number is regressed, like the link of a generalised linear model."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from abcg.graph.values import Array

# By name: the function, and its inverse.
FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "identity": (np.asarray, np.asarray),
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
    "asinh": (np.arcsinh, np.sinh),
}


class Link(NamedTuple):
    """An increasing function of a number, on which its regression is simple."""

    name: Literal["identity", "log", "logit", "asinh"]
    knee: float = 1.0  # the inverse sinh is a line within this of zero, and a logarithm beyond
    limits: tuple[float, float] | None = None  # of the number, which a regression might overstep

    def __call__(self, number: Array) -> Array:
        """Put numbers on this scale."""
        function, _ = FUNCTIONS[self.name]
        with np.errstate(all="ignore"):
            return function(number / self.knee)

    def inverse(self, linked: Array) -> Array:
        """Turn values on this scale back into numbers, within their limits."""
        _, inverse = FUNCTIONS[self.name]
        with np.errstate(over="ignore"):
            number = inverse(linked) * self.knee
        return number.clip(*self.limits) if self.limits else number
