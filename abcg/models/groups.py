"""Group means around a common mean, with unknown spread and noise: a newcomer's first model.

    mean ~ N(centre, (10 scale)²),    spread, noise ~ half-normal(2.5 scale)
    μⱼ ~ N(mean, spread²),            xⱼₖ ~ N(μⱼ, noise²)

The conditionals are known, so ABC-Gibbs uses them. With the means integrated out, the spread and
the noise move freely even where the groups hardly differ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from abcg.abc.steps.exact import Exact
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.settings import finite_number, positive_number
from abcg.graph.values import Array
from abcg.models.priors import Size, normal_log_density

MEAN_WIDTH = 10.0  # the sd of the common mean's prior, in units of the scale
SD_WIDTH = 2.5  # that of the half-normal priors of the spread and the noise


def groups(data: Any, *, centre: float | None = None, scale: float | None = None) -> Model:
    """Build the model of Normal groups.

    The priors' ``centre`` and ``scale`` default to the mean and the sd of the data.
    """
    model = Model()

    @model.observed(data, per="group", summary=lambda x: (x.mean(axis=-1), x.std(axis=-1)))
    def x(rng: np.random.Generator, size: Size, mu: Array, noise: Array) -> Array:
        return rng.normal(mu, noise, size)

    values = model.nodes["x"].value
    if values is None or values.ndim != 2 or np.isfinite(values).sum() < 2:
        raise AbcgError("groups needs a list of numbers for each group, and at least two in all")
    with_several_values = values[np.isfinite(values).sum(axis=1) > 1]
    varied = with_several_values if len(with_several_values) else values.reshape(1, -1)
    if (np.nanmax(varied, axis=1) == np.nanmin(varied, axis=1)).all():
        raise AbcgError(
            "the values do not vary within any group, so their noise cannot be estimated; "
            "check that the right column was read"
        )
    middle = finite_number("centre", np.nanmean(values) if centre is None else centre)
    unit = positive_number("scale", np.nanstd(values) if scale is None else scale)

    @model.parameter(log_density=lambda value: normal_log_density(value, middle, MEAN_WIDTH * unit))
    def mean(rng: np.random.Generator, size: Size) -> Array:
        return rng.normal(middle, MEAN_WIDTH * unit, size)

    def half_normal(rng: np.random.Generator, size: Size) -> Array:
        return np.abs(rng.normal(0, SD_WIDTH * unit, size))

    def half_density(value: Array) -> Array:
        return np.where(
            value > 0, np.log(2) + normal_log_density(value, 0, SD_WIDTH * unit), -np.inf
        )

    for name in ("spread", "noise"):
        model.parameter(half_normal, name=name, log_density=half_density)

    def mu_density(value: Array, mean: Array, spread: Array) -> Array:
        return normal_log_density(value, mean, spread)

    @model.parameter(per="group", log_density=mu_density)
    def mu(rng: np.random.Generator, size: Size, mean: Array, spread: Array) -> Array:
        return rng.normal(mean, spread, size)

    model.nodes["x"] = model.nodes.pop("x")  # so that results list the parameters in this order
    model.block("mean", "spread", "noise", "mu", name="all", step=Exact(_Conditional(middle, unit)))
    return model


class _GroupStatistics(NamedTuple):
    """The sufficient statistics of the data, in units of the scale and about the centre."""

    counts: Array  # (groups,), of which some may be zero
    means: Array  # (groups,)
    within: float  # the sum of squares about the groups' means

    def log_posterior(self, log_spread: float, log_noise: float) -> float:
        """Return the log density of the two logarithms, with every mean integrated out."""
        counts = self.counts[self.counts > 0]
        means = self.means[self.counts > 0]
        tau2 = np.exp(2 * log_spread)
        sigma2 = np.exp(2 * log_noise)
        weights = 1 / (tau2 + sigma2 / counts)  # the precision of each mean about the common one
        precision = weights.sum() + MEAN_WIDTH**-2
        weighted_sum = weights @ means
        between = np.log(weights).sum() - np.log(precision) - weights @ means**2
        prior = log_spread + log_noise - (tau2 + sigma2) / (2 * SD_WIDTH**2)
        return (
            prior
            - (counts.sum() - len(counts)) * log_noise
            + (between + weighted_sum**2 / precision - self.within / sigma2) / 2
        )


class _Conditional:
    """One sweep of every parameter: each sd by slice sampling, and then the means exactly."""

    def __init__(self, centre: float, scale: float) -> None:
        self.centre = centre
        self.scale = scale

    def __call__(self, rng: np.random.Generator, x: Any, spread: float, noise: float) -> Any:
        data = self._statistics(x)
        log_noise = np.log(noise / self.scale)
        log_spread = np.log(spread / self.scale)
        log_spread = _slice(rng, lambda value: data.log_posterior(value, log_noise), log_spread)
        log_noise = _slice(rng, lambda value: data.log_posterior(log_spread, value), log_noise)

        tau2 = np.exp(2 * log_spread)
        sigma2 = np.exp(2 * log_noise)
        weights = data.counts / (data.counts * tau2 + sigma2)
        precision = weights.sum() + MEAN_WIDTH**-2
        mean = rng.normal(weights @ data.means / precision, precision**-0.5)
        mu_sd = np.sqrt(tau2 * sigma2 / (data.counts * tau2 + sigma2))
        mu = rng.normal(mean + weights * tau2 * (data.means - mean), mu_sd)
        return {
            "spread": self.scale * np.exp(log_spread),
            "noise": self.scale * np.exp(log_noise),
            "mean": self.centre + self.scale * mean,
            "mu": self.centre + self.scale * mu,
        }

    def _statistics(self, x: Any) -> _GroupStatistics:
        z = (np.concatenate(x) - self.centre) / self.scale
        is_observed = ~np.isnan(z)
        group_of = np.repeat(np.arange(len(x)), [len(group) for group in x])[is_observed]
        z = z[is_observed]
        counts = np.bincount(group_of, minlength=len(x))
        means = np.bincount(group_of, z, len(x)) / np.maximum(counts, 1)
        return _GroupStatistics(counts, means, np.square(z - means[group_of]).sum())


def _slice(rng: np.random.Generator, log_density: Callable[[float], float], start: float) -> float:
    """Make one update of Neal's (2003) slice sampler, which steps out by one."""
    level = log_density(start) - rng.exponential()
    low = start - rng.random()
    high = low + 1
    while log_density(low) > level:
        low -= 1
    while log_density(high) > level:
        high += 1
    while True:
        value = rng.uniform(low, high)
        has_collapsed = not low < value < high  # the interval has shrunk to rounding
        if log_density(value) >= level or has_collapsed:
            return value
        if value < start:
            low = value
        else:
            high = value
