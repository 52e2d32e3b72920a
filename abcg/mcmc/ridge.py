"""How a group must shift to keep its likelihood, when a coordinate above it moves.

Let z be the group's coordinates, u the one above, and ℓ the group's log likelihood. If the data fix
only z + s φ(u), then ∂ℓ/∂u = s φ′(u) ∂ℓ/∂z at every point, however far from normal ℓ is. So s is
found by regressing one gradient on the others, and the *shift* of z is −s φ(u). Where there is no
exact ridge, that is still the shift which changes the likelihood least.

The scale φ is whichever fits best: the coordinate u itself, the variable's value (for a sum), or
the logarithm of that value (for a product). A term in φ² is added if it fits clearly better.
A group that crosses those of another plate follows their mean over its rows.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from abcg.graph.node import flat
from abcg.graph.values import Array
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

# A curved ridge is used if it leaves less than this share of a line's residual variance. Without
# curves, chains hardly move where the data fix a group's parameter plus a parabola in a shared one.
CURVE_RESIDUAL = 0.5
ERROR_TERMS = 3  # powers of the step, from 0, that take up the errors of forward differences

PredictorKind: TypeAlias = Literal["coordinate", "value", "log"]

# What each group sees of another plate's groups: the index of the one that it lies in, a slice if
# there is only one, or a matrix of weights on those that it crosses.
Seen: TypeAlias = Array | slice | sparse.csr_array


class Predictor(NamedTuple):
    """The function φ: one component of a variable on some scale, standardised."""

    name: str
    component: int
    kind: PredictorKind
    location: Array | float = 0.0
    sd: Array | float = 1.0

    def __call__(self, state: State) -> Array:
        """Return φ in each chain and each of the variable's groups."""
        arrays = state.coordinates if self.kind == "coordinate" else state.values
        x = flat(arrays[self.name])[..., self.component]
        if self.kind == "log":
            x = np.log(np.abs(x))
        return (x - self.location) / self.sd


class RidgeShift(NamedTuple):
    """The shift of a level's groups, as a line or a parabola in one predictor."""

    predictor: Predictor
    seen: Seen
    slopes: Array  # (powers, groups, width)

    def __call__(self, state: State) -> Array:
        """Return the shift in this state: (chains, groups, width)."""
        powers = _powers(self.predictor, self.seen, state, degree=len(self.slopes))
        shift = powers[0] * self.slopes[0]
        if len(powers) > 1:
            shift = shift + powers[1] * self.slopes[1]
        return shift


def seen_from(target: Target, level: Level, other: Level) -> Seen:
    """Say what each group of ``level`` sees of a level that is above it or crosses it."""
    if other not in target.crossing[level]:
        return slice(None) if other.plate is None else target.enclosing(level.plate, other.plate)
    plate_of_rows = target.crossing[level][other]
    group_of_row = target.enclosing(plate_of_rows, level.plate)
    other_of_row = target.enclosing(plate_of_rows, other.plate)
    weights = 1 / np.bincount(group_of_row)[group_of_row]
    shape = target.groups(level.plate), target.groups(other.plate)
    return sparse.csr_array((weights, (group_of_row, other_of_row)), shape)


def fit_shift(
    name: str,
    component: int,
    seen: Seen,
    points: State,
    moved: State,
    change: Array,
    gradients: Array,
) -> RidgeShift:
    """Fit the shift of a level's groups that best makes up for a move of one component above.

    From ``points`` to ``moved``, that component takes a small step, and ℓ makes its ``change``,
    (count, groups). ``gradients`` are those in the groups' coordinates, (count, groups, width).
    """
    fits = []
    for predictor in _predictors(name, component, seen, points):
        for degree in (1, 2):
            after = _powers(predictor, seen, moved, degree)
            before = _powers(predictor, seen, points, degree)
            steps = [new - old for new, old in zip(after, before, strict=True)]
            errors = steps[0] ** np.arange(ERROR_TERMS)
            errors = np.broadcast_to(errors, (*change.shape, ERROR_TERMS))
            regressors = np.concatenate([*(step * gradients for step in steps), errors], axis=-1)
            slopes, log_residual = _regress(-change, regressors)
            slopes = slopes[:, :-ERROR_TERMS].reshape(len(slopes), degree, -1).swapaxes(0, 1)
            loss = log_residual - (degree - 1) * np.log(CURVE_RESIDUAL)
            fits.append((loss, RidgeShift(predictor, seen, slopes)))
    return min(fits, key=lambda fit: fit[0])[1]


def _predictors(name: str, component: int, seen: Seen, points: State) -> list[Predictor]:
    """List the scales that one component can be taken on, each standardised at these points."""
    kinds: list[PredictorKind] = ["coordinate"]
    values = flat(points.values[name])
    if values.shape == points.coordinates[name].shape:
        kinds.append("value")
        if (values[..., component] > 0).all():
            kinds.append("log")
    predictors = []
    for kind in kinds:
        x = Predictor(name, component, kind)(points)
        # Crossed groups are averaged, so they must share one unit.
        sd = x.std(axis=0).mean() if isinstance(seen, sparse.csr_array) else x.std(axis=0)
        predictors.append(Predictor(name, component, kind, np.median(x, axis=0), sd + 1e-300))
    return predictors


def _powers(predictor: Predictor, seen: Seen, state: State, degree: int) -> list[Array]:
    """Return φ as the level's groups see it, and for degree 2 also φ² / 2: (chains, groups, 1)."""
    x = predictor(state)
    x = (seen @ x.T).T if isinstance(seen, sparse.csr_array) else x[:, seen]
    x = x[..., None]
    return [x] if degree == 1 else [x, x * x / 2]


def _regress(y: Array, x: Array) -> tuple[Array, float]:
    """Regress y (count, groups) on x (count, groups, regressors), in each group apart.

    Returns the slopes (groups, regressors), and the groups' mean log residual variance.
    """
    x = np.nan_to_num(x, posinf=0, neginf=0).swapaxes(0, 1)
    y = y.T[..., None]
    unit = np.linalg.norm(x, axis=1, keepdims=True) + 1e-100
    x = x / unit
    gram = x.swapaxes(1, 2) @ x + 1e-9 * np.eye(x.shape[-1])
    slopes = np.linalg.solve(gram, x.swapaxes(1, 2) @ y)
    variance = np.square(y - x @ slopes).sum(axis=1) / (x.shape[1] - x.shape[2])
    return slopes[..., 0] / unit[:, 0], float(np.log(variance + 1e-300).mean())
