"""Regressions with many coefficients, on simulated data. `run_nuts.py` has the same for NumPyro."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import interpolate, special, stats

import abcg
from benchmarks.environments import Arrays

KNOTS = np.r_[0, 0, 0, np.linspace(0, 1, 28), 1, 1, 1]  # of 30 cubic B-splines


def binary_data(rows: int, covariates: int, sd: float) -> Arrays:
    """Correlated covariates, with coefficients of this sd."""
    rng = np.random.default_rng(0)
    design = 0.8 * rng.normal(size=(rows, covariates)) + 0.6 * rng.normal(size=(rows, 1))
    beta = rng.normal(0, sd, covariates)
    return {"design": design, "y": rng.binomial(1, special.expit(design @ beta - 0.5))}


def spline_data(counts: bool) -> Arrays:
    """A dip and a peak, seen at uneven places."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.beta(1.3, 2, 130))
    curve = 70 * np.exp(-((x - 0.52) ** 2) / 0.006) - 130 * np.exp(-((x - 0.33) ** 2) / 0.008)
    y = rng.poisson(np.exp(1.5 + curve / 60)) if counts else rng.normal(curve, 22)
    return {"design": interpolate.BSpline.design_matrix(x, KNOTS, 3).toarray(), "y": y}


def on_a_table(data: Arrays) -> abcg.Model:
    """A model with no nodes yet, whose table has the response and the covariate `design`."""
    table = pd.DataFrame(data["design"]).add_prefix("x")
    model = abcg.Model(table.assign(y=data["y"]))
    model.covariate("design", column=list(table))
    return model


def logistic(data: Arrays) -> abcg.Model:
    model = on_a_table(data)
    model.parameter(stats.norm(0, 2.5), name="beta", shape=data["design"].shape[1])
    return _with_binary_response(model)


def shrunken(data: Arrays) -> abcg.Model:
    model = on_a_table(data)
    covariates = data["design"].shape[1]
    model.parameter(stats.halfnorm(0, 1), name="scale")

    @model.parameter(shape=covariates)
    def beta(rng, size, scale):
        return rng.normal(0, scale[..., None], (*size, covariates))

    return _with_binary_response(model)


def _with_binary_response(model: abcg.Model) -> abcg.Model:
    model.parameter(stats.norm(0, 5), name="intercept")

    @model.observed
    def y(rng, size, intercept, beta, design):
        return rng.binomial(1, special.expit(intercept + (beta * design).sum(-1)), size)

    return model


def spline(data: Arrays) -> abcg.Model:
    model = _with_random_walk(data, largest_step=50)
    model.parameter(stats.halfnorm(0, 50), name="noise")

    @model.observed
    def y(rng, size, beta, noise, design):
        return rng.normal((beta * design).sum(-1), noise, size)

    return model


def poisson_spline(data: Arrays) -> abcg.Model:
    model = _with_random_walk(data, largest_step=1)

    @model.observed
    def y(rng, size, beta, design):
        return rng.poisson(np.exp((beta * design).sum(-1)), size)

    return model


def _with_random_walk(data: Arrays, largest_step: float) -> abcg.Model:
    model = on_a_table(data)
    model.parameter(stats.halfnorm(0, largest_step), name="step")

    @model.parameter(shape=30)
    def beta(rng, size, step):
        return np.cumsum(rng.normal(0, step[..., None], (*size, 30)), axis=-1)

    return model


MODELS: dict[str, tuple[Callable[[Arrays], abcg.Model], Callable[[], Arrays]]] = {
    "logistic": (logistic, lambda: binary_data(5000, 100, sd=0.2)),
    "spline": (spline, lambda: spline_data(counts=False)),
    "poisson_spline": (poisson_spline, lambda: spline_data(counts=True)),
    "shrunken": (shrunken, lambda: binary_data(400, 50, sd=0.15)),
}
