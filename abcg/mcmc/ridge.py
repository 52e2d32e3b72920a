"""How a group must shift to keep its likelihood, when a coordinate above it moves.

If the data fix only z + s φ(u), the likelihood's gradients obey ∂ℓ/∂u = s φ′(u) ∂ℓ/∂z at every
point, however far from normal it is. So s is found by regressing one gradient on the others. Where
there is no exact ridge, that is still the shift which changes the likelihood least. The scale φ is
whichever fits best: the coordinate, the value, as for a sum, or its logarithm, as for a product.
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array, flat
from abcg.mcmc.state import State

CLEARLY = 0.5  # the share of the residuals that a second power may leave, if it is to be used


class Predictor(NamedTuple):
    """One component of a variable, as its ``kind``: "coordinate", "value" or "log"."""

    name: str
    component: int
    kind: str
    location: Array | float = 0.0
    sd: Array | float = 1.0

    def __call__(self, state: State) -> Array:
        """(chains, the variable's groups)."""
        own = state.coordinates if self.kind == "coordinate" else state.values
        x = flat(own[self.name])[..., self.component]
        return ((np.log(np.abs(x)) if self.kind == "log" else x) - self.location) / self.sd


class Shift(NamedTuple):
    scale: Predictor
    owner: Array | slice  # for each group, the variable's group that it lies in
    slopes: Array  # (powers, groups, width)

    def __call__(self, state: State) -> Array:
        """(chains, groups, width)."""
        powers = _powers(self.scale(state)[:, self.owner, None], len(self.slopes))
        return sum(map(np.multiply, powers[1:], self.slopes[1:]), powers[0] * self.slopes[0])


def fit_shift(
    name: str,
    component: int,
    owner: Array | slice,
    points: State,
    moved: State,
    change: Array,
    gradients: Array,
) -> Shift:
    """From ``points`` to ``moved``, one component takes a small step, and ℓ makes its ``change``.

    ``change`` is (count, groups), and the groups' own ``gradients`` are (count, groups, width).
    """
    kinds, values = ["coordinate"], flat(points.values[name])
    if values.shape == points.coordinates[name].shape:
        kinds += ["value", *["log"] * bool((values[..., component] > 0).all())]
    fits = []
    for kind in kinds:
        x = Predictor(name, component, kind)(points)
        scale = Predictor(name, component, kind, np.median(x, axis=0), x.std(axis=0) + 1e-300)
        for degree in (1, 2):
            after, before = (_powers(scale(own)[:, owner, None], degree) for own in (moved, points))
            steps = [a - b for a, b in zip(after, before, strict=True)]
            # The last three take up the errors of the forward differences.
            errors = np.broadcast_to(steps[0] ** np.arange(3), (*change.shape, 3))
            terms = np.concatenate([*(step * gradients for step in steps), errors], axis=-1)
            slopes, residual = _regress(-change, terms)
            slopes = slopes[:, :-3].reshape(len(slopes), degree, -1).swapaxes(0, 1)
            fits.append((residual - (degree - 1) * np.log(CLEARLY), Shift(scale, owner, slopes)))
    return min(fits, key=lambda fit: fit[0])[1]


def _powers(x: Array, degree: int) -> list[Array]:
    return [x] if degree == 1 else [x, x * x / 2]


def _regress(y: Array, x: Array) -> tuple[Array, float]:
    """Each group's slopes, and the mean log variance that is left."""
    x, y = np.nan_to_num(x, posinf=0, neginf=0).swapaxes(0, 1), y.T[..., None]
    unit = np.linalg.norm(x, axis=1, keepdims=True) + 1e-100
    x = x / unit
    gram = x.swapaxes(1, 2) @ x + 1e-9 * np.eye(x.shape[-1])
    slopes = np.linalg.solve(gram, x.swapaxes(1, 2) @ y)
    left = np.square(y - x @ slopes).sum(axis=1) / (x.shape[1] - x.shape[2])
    return slopes[..., 0] / unit[:, 0], float(np.log(left + 1e-300).mean())
