"""Each row's slope as a parabola in its linear predictor, fitted to recent draws.

Many rows fix each predictor closely. Over so short a range a parabola follows the slope fᵢ′, and
the gradient Σ fᵢ′ xᵢ takes two matrix products and no evaluation of the likelihood.

That fails where the range is long, or where a slope depends on more than its predictor, such as an
unknown noise. So the curves are tried at other draws, and are used only if they hold there.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from abcg.graph.values import Array, Values
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.regression.coefficients import LinearPredictor, components
from abcg.mcmc.regression.coordinates import pulled_back
from abcg.mcmc.state import State


@dataclass(frozen=True)
class CurveSettings:
    """How the curves are fitted and tried."""

    fitted_draws: int = 14
    tried_draws: int = 6
    ridge: float = 1e-9  # for a row whose predictor hardly varies
    furthest: float = 4.0  # sds, beyond which a slope is taken to stay as it is
    # The mean square of the force's error on ε. A path's energy errs by about its root.
    tolerance: float = 0.03


CURVES = CurveSettings()


@dataclass(frozen=True, eq=False)
class SlopeCurves:
    """For each row, its slope as a parabola in u = (its linear predictor − centre) / sd."""

    predictor: LinearPredictor
    centre: Array  # (rows,)
    sd: Array  # (rows,)
    weights: Array  # (3, rows): of 1, u and u²

    @classmethod
    def through(cls, predictor: LinearPredictor, sums: Array, slopes: Array) -> "SlopeCurves":
        """Fit them by least squares, to the predictor's ``sums`` and ``slopes``: (points, rows)."""
        centre = sums.mean(axis=0)
        sd = sums.std(axis=0) + 1e-300
        powers = polynomial.polyvander(((sums - centre) / sd).T, 2)  # (rows, points, 3)
        transposed = powers.swapaxes(1, 2)
        products = transposed @ powers + CURVES.ridge * np.eye(3)
        weights = np.linalg.solve(products, transposed @ slopes.T[..., None])
        return cls(predictor, centre, sd, weights[..., 0].T.copy())

    def gradient(self, values: Values) -> Array:
        """Estimate the gradient of the log likelihood in the components: (points, components)."""
        design = self.predictor.design
        u = (components(values, self.predictor.names) @ design.T - self.centre) / self.sd
        u = u.clip(-CURVES.furthest, CURVES.furthest)
        return polynomial.polyval(u, self.weights, tensor=False) @ design


def fitted_curves(
    rng: np.random.Generator, approximation: Approximation, draws: State
) -> SlopeCurves | None:
    """Fit the curves to some of the ``draws``, or return None unless they hold at some others."""
    target = approximation.target
    level = target.regression
    assert level is not None and target.coefficients is not None
    predictor, *others = target.coefficients.predictors
    # A draw that is repeated must not be both fitted and tried.
    distinct = np.unique(draws.z(level)[:, 0], axis=0, return_index=True)[1]
    count = CURVES.fitted_draws + CURVES.tried_draws
    if others or len(distinct) < count:
        return None
    points = draws[rng.choice(distinct, count, replace=False)].position
    (slopes,) = target.coefficients.slopes(target.constants, points.values).by_predictor
    sums = components(points.values, predictor.names) @ predictor.design.T
    fitted = slice(CURVES.fitted_draws)
    curves = SlopeCurves.through(predictor, sums[fitted], slopes[fitted])

    tried = approximation.conditioned(points[CURVES.fitted_draws :], [level])
    errors = curves.gradient(tried.values) - slopes[CURVES.fitted_draws :] @ predictor.design
    factor = tried.conditionals[level].factor[:, 0]
    sds = np.linalg.norm(factor, axis=-1)
    forces = pulled_back(target, level, tried, sds, target.power * errors[:, None]) @ factor
    return curves if np.square(forces).sum(axis=-1).mean() < CURVES.tolerance else None
