"""Ten models as a new user would write them: no summary, no density and no hint.

The priors were fixed before the first fit, and `exact.py` states the same ones.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import abcg
from benchmarks.posteriors import tables


def dyestuff(table):
    model = abcg.Model(table)
    model.parameter(stats.norm(1500, 1000), name="mean")
    model.parameter(stats.halfnorm(0, 100), name="spread")
    model.parameter(stats.halfnorm(0, 100), name="noise")

    @model.parameter(per="Batch")
    def batch_mean(rng, size, mean, spread):
        return rng.normal(mean, spread, size)

    @model.observed(per="Batch")
    def Yield(rng, size, batch_mean, noise):
        return rng.normal(batch_mean, noise, size)

    return model


def schools(table):
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 5), name="mu")
    model.parameter(stats.halfcauchy(0, 5), name="tau")

    @model.parameter(per="school")
    def theta(rng, size, mu, tau):
        return rng.normal(mu, tau, size)

    @model.observed(per="school")
    def estimate(rng, size, theta, se):
        return rng.normal(theta, se, size)

    return model


def sleepstudy(table):
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1000), name="mean_intercept")
    model.parameter(stats.norm(0, 1000), name="mean_slope")
    model.parameter(stats.halfnorm(0, 100), name="sd_intercept")
    model.parameter(stats.halfnorm(0, 100), name="sd_slope")
    model.parameter(stats.halfnorm(0, 100), name="noise")

    @model.parameter(per="Subject")
    def intercept(rng, size, mean_intercept, sd_intercept):
        return rng.normal(mean_intercept, sd_intercept, size)

    @model.parameter(per="Subject")
    def slope(rng, size, mean_slope, sd_slope):
        return rng.normal(mean_slope, sd_slope, size)

    @model.observed(per="Subject")
    def Reaction(rng, size, intercept, slope, noise, Days):
        return rng.normal(intercept + slope * Days, noise, size)

    return model


def radon(table):
    model = abcg.Model(table)
    for name in ("intercept", "b_uranium", "b_basement"):
        model.parameter(stats.norm(0, 10), name=name)
    model.parameter(stats.halfnorm(0, 5), name="spread")
    model.parameter(stats.halfnorm(0, 5), name="noise")

    @model.parameter(per="county")
    def level(rng, size, intercept, b_uranium, spread, uranium):
        return rng.normal(intercept + b_uranium * uranium, spread, size)

    @model.observed(per="county", column="log.radon")
    def log_radon(rng, size, level, b_basement, noise, basement):
        return rng.normal(level + b_basement * basement, noise, size)

    return model


def theophylline(table):
    """One compartment, with each subject's own absorption and clearance."""
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1), name="mean_log_ka")
    model.parameter(stats.norm(-3, 1), name="mean_log_cl")
    model.parameter(stats.norm(-2, 1), name="log_ke")
    model.parameter(stats.halfnorm(0, 1), name="sd_log_ka")
    model.parameter(stats.halfnorm(0, 1), name="sd_log_cl")
    model.parameter(stats.halfnorm(0, 2), name="noise")

    @model.parameter(per="Subject")
    def log_ka(rng, size, mean_log_ka, sd_log_ka):
        return rng.normal(mean_log_ka, sd_log_ka, size)

    @model.parameter(per="Subject")
    def log_cl(rng, size, mean_log_cl, sd_log_cl):
        return rng.normal(mean_log_cl, sd_log_cl, size)

    @model.observed(per="Subject")
    def conc(rng, size, log_ka, log_cl, log_ke, noise, Time, Dose):
        ka, cl, ke = np.exp(log_ka), np.exp(log_cl), np.exp(log_ke)
        curve = Dose * ka * ke / (cl * (ka - ke)) * (np.exp(-ke * Time) - np.exp(-ka * Time))
        return rng.normal(curve, noise, size)

    return model


def epil(table):
    """Seizure counts, with a random effect for each patient."""
    model = abcg.Model(table)
    for name in ("intercept", "b_base", "b_trt", "b_both", "b_age", "b_V4"):
        model.parameter(stats.norm(0, 2.5), name=name)
    model.parameter(stats.halfnorm(0, 1), name="spread")

    @model.parameter(per="subject")
    def effect(rng, size, spread):
        return rng.normal(0, spread, size)

    @model.observed(per="subject")
    def y(rng, size, effect, intercept, b_base, b_trt, b_both, b_age, b_V4, lbase, trt, lage, V4):
        treatment = (trt == "progabide") * (b_trt + b_both * lbase)
        log_rate = intercept + b_base * lbase + treatment + b_age * lage + b_V4 * V4 + effect
        return rng.poisson(np.exp(log_rate), size)

    return model


def doses(table):
    """An ODE for each subject: an oral dose every 12 hours, and elimination that saturates."""
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1), name="log_ka")
    model.parameter(stats.norm(1.5, 1), name="log_km")
    model.parameter(stats.norm(3.5, 1), name="mean_log_volume")
    model.parameter(stats.norm(3, 1), name="mean_log_vmax")
    model.parameter(stats.halfnorm(0, 0.5), name="sd_log_volume")
    model.parameter(stats.halfnorm(0, 0.5), name="sd_log_vmax")
    model.parameter(stats.halfnorm(0, 0.5), name="noise")

    @model.parameter(per="subject")
    def volume(rng, size, mean_log_volume, sd_log_volume):
        return rng.lognormal(mean_log_volume, sd_log_volume, size)

    @model.parameter(per="subject")
    def vmax(rng, size, mean_log_vmax, sd_log_vmax):
        return rng.lognormal(mean_log_vmax, sd_log_vmax, size)

    @model.observed(per="subject", vectorized=False)
    def conc(rng, size, log_ka, log_km, volume, vmax, noise, dose, time):
        curve = tables.after_doses(np.exp(log_ka), np.exp(log_km), volume, vmax, dose[0], time)
        return rng.normal(curve, noise, size)

    return model


def ou(table):
    """dX = rate (level − X) dt + volatility dW from X(0) = 0, observed with noise."""
    model = abcg.Model(table)
    model.parameter(stats.halfnorm(0, 1), name="noise")

    @model.parameter(shape=3)
    def typical(rng, size):
        return rng.normal([0, 1.5, 0], 1, (*size, 3))

    @model.parameter(shape=3)
    def spread(rng, size):
        return rng.exponential(0.5, (*size, 3))

    @model.parameter(per="unit", shape=3)
    def effects(rng, size, typical, spread):
        return rng.normal(typical, spread, (*size, 3))

    @model.observed(per="unit")
    def y(rng, size, effects, noise, time):
        rate, level, volatility = np.moveaxis(np.exp(effects), -1, 0)
        decay = np.exp(-rate * np.diff(time, prepend=0))
        shocks = rng.normal(0, volatility * np.sqrt((1 - decay**2) / (2 * rate)), size)
        x, path = 0, np.empty(size)
        for t in range(size[-1]):
            x = level[..., 0] + (x - level[..., 0]) * decay[..., t] + shocks[..., t]
            path[..., t] = x
        return rng.normal(path, noise)

    return model


def epidemics(table):
    """Reed-Frost epidemics from three first cases, with `imported` infections a week."""
    model = abcg.Model(table)
    model.parameter(stats.norm(0.5, 1), name="mean_log_r0")
    model.parameter(stats.halfnorm(0, 0.5), name="sd_log_r0")
    model.parameter(stats.expon(0, 2), name="imported")

    @model.parameter(per="town")
    def r0(rng, size, mean_log_r0, sd_log_r0):
        return rng.lognormal(mean_log_r0, sd_log_r0, size)

    @model.observed(per="town")
    def cases(rng, size, r0, imported, population):
        population, infected = population[..., :1], np.full((*size[:-1], 1), 3)
        susceptible, weeks = population.astype(int) - infected, []
        for _ in range(size[-1]):
            infected = rng.binomial(
                susceptible, -np.expm1(-(r0 * infected + imported) / population)
            )
            susceptible = susceptible - infected
            weeks.append(infected)
        return np.concatenate(weeks, axis=-1)

    return model


def gk(table):
    """The paper's doubly hierarchical g-and-k model, with its priors."""
    model = abcg.Model(table)
    model.parameter(stats.uniform(-10, 20), name="alpha")
    for name in ("B", "g", "k"):
        model.parameter(stats.uniform(0, 1), name=name)

    @model.parameter(per="group")
    def mu(rng, size, alpha):
        return rng.normal(alpha, 1, size)

    @model.observed(per="group")
    def x(rng, size, mu, B, g, k):
        z = rng.standard_normal(size)
        return mu + B * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k * z

    return model


def ma2(table):
    """The paper's hierarchical MA(2) model, with the priors of its text."""
    model = abcg.Model(table)

    @model.parameter(shape=3)
    def alpha(rng, size):
        return rng.exponential(1, (*size, 3))

    @model.parameter(shape=2)
    def varsigma(rng, size):
        return np.abs(rng.standard_cauchy((*size, 2)))

    @model.parameter(per="series", shape=3)
    def beta(rng, size, alpha):
        gammas = rng.gamma(alpha, 1, (*size, 3))  # rng.dirichlet takes only one alpha at a time
        return gammas / gammas.sum(axis=-1, keepdims=True)

    @model.parameter(per="series")
    def sigma(rng, size, varsigma):
        return np.sqrt(varsigma[..., 1] / rng.gamma(varsigma[..., 0], 1, size))

    @model.observed(per="series")
    def x(rng, size, beta, sigma):
        first, second = beta[..., 0] - beta[..., 1], 2 * (beta[..., 0] + beta[..., 1]) - 1
        y = sigma * rng.standard_normal((*size[:-1], size[-1] + 2))
        return y[..., 2:] + first * y[..., 1:-1] + second * y[..., :-2]

    return model


def _on_its_table(build: Callable[..., abcg.Model], **size: int) -> abcg.Model:
    return build(getattr(tables, build.__name__)(**size))


# The models on simulated data also take `groups=`.
MODELS: dict[str, Callable[[], abcg.Model]] = {
    build.__name__: partial(_on_its_table, build)
    for build in (dyestuff, schools, sleepstudy, radon, theophylline, epil, ou, epidemics, gk, ma2)
}
# The ODE is too slow for the learned likelihood's benchmarks.
EVERY_MODEL = MODELS | {"doses": partial(_on_its_table, doses)}
