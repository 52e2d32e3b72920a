"""How a group must shift to keep its likelihood, when a coordinate above it moves.

If the data fix only z + s φ(u), the likelihood's gradients obey ∂ℓ/∂u = s φ′(u) ∂ℓ/∂z at every
point, however far from normal it is. So s is found by regressing one gradient on the others. Where
there is no exact ridge, that is still the shift which changes the likelihood least. The scale φ is
whichever fits best: the coordinate, the value, as for a sum, or its logarithm, as for a product.
A group that crosses those of another plate follows their mean over its rows.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from abcg.graph.node import Array, flat
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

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


# What each group sees of another plate's groups: the one that it lies in, or weights on several.
Seen: TypeAlias = Array | slice | sparse.csr_array


def seen_from(target: Target, level: Level, other: Level) -> Seen:
    if other not in target.crossing[level]:
        return slice(None) if other.plate is None else target.owner(level.plate, other.plate)
    own, met = (target.owner(target.crossing[level][other], n.plate) for n in (level, other))
    shape = target.groups(level.plate), target.groups(other.plate)
    return sparse.csr_array((1 / np.bincount(own)[own], (own, met)), shape)


def _as_seen(x: Array, seen: Seen) -> Array:
    return ((seen @ x.T).T if isinstance(seen, sparse.csr_array) else x[:, seen])[..., None]


class RidgeShift(NamedTuple):
    scale: Predictor
    seen: Seen
    slopes: Array  # (powers, groups, width)

    def __call__(self, state: State) -> Array:
        """(chains, groups, width)."""
        powers = _powers(_as_seen(self.scale(state), self.seen), len(self.slopes))
        return sum(map(np.multiply, powers[1:], self.slopes[1:]), powers[0] * self.slopes[0])


def fit_shift(
    name: str,
    component: int,
    seen: Seen,
    points: State,
    moved: State,
    change: Array,
    gradients: Array,
) -> RidgeShift:
    """From ``points`` to ``moved``, one component takes a small step, and ℓ makes its ``change``.

    ``change`` is (count, groups), and the groups' own ``gradients`` are (count, groups, width).
    """
    kinds, values = ["coordinate"], flat(points.values[name])
    if values.shape == points.coordinates[name].shape:
        kinds += ["value", *["log"] * bool((values[..., component] > 0).all())]
    fits = []
    for kind in kinds:
        x = Predictor(name, component, kind)(points)
        sd = x.std(axis=0).mean() if isinstance(seen, sparse.csr_array) else x.std(axis=0)
        scale = Predictor(name, component, kind, np.median(x, axis=0), sd + 1e-300)
        for degree in (1, 2):
            after, before = (_powers(_as_seen(scale(own), seen), degree) for own in (moved, points))
            steps = [a - b for a, b in zip(after, before, strict=True)]
            # The last three take up the errors of the forward differences.
            errors = np.broadcast_to(steps[0] ** np.arange(3), (*change.shape, 3))
            terms = np.concatenate([*(step * gradients for step in steps), errors], axis=-1)
            slopes, residual = _regress(-change, terms)
            slopes = slopes[:, :-3].reshape(len(slopes), degree, -1).swapaxes(0, 1)
            fits.append(
                (residual - (degree - 1) * np.log(CLEARLY), RidgeShift(scale, seen, slopes))
            )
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
