"""Group means around a common mean, with unknown spread and noise: a newcomer's first model.

    mean ~ N(centre, (10 scale)²),    spread, noise ~ half-normal(2.5 scale)
    μⱼ ~ N(mean, spread²),            xⱼₖ ~ N(μⱼ, noise²)

The conditionals are known, so ABC-Gibbs uses them. With the means integrated out, the spread and
the noise move freely even where the groups hardly differ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from abcg.abc.steps.exact import Exact
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.node import Array
from abcg.graph.settings import finite_number, positive_number
from abcg.models.priors import Size, normal_density

MEAN_WIDTH, SD_WIDTH = 10.0, 2.5  # of the priors, in units of the scale


def groups(data: Any, *, centre: float | None = None, scale: float | None = None) -> Model:
    """Normal groups. The priors' ``centre`` and ``scale`` default to the data's mean and sd."""
    model = Model()

    @model.observed(data, per="group", summary=lambda x: (x.mean(axis=-1), x.std(axis=-1)))
    def x(rng: np.random.Generator, size: Size, mu: Array, noise: Array) -> Array:
        return rng.normal(mu, noise, size)

    values = model.nodes["x"].value
    if values is None or values.ndim != 2 or np.isfinite(values).sum() < 2:
        raise AbcgError("groups needs a list of numbers for each group, and at least two in all")
    several = values[np.isfinite(values).sum(axis=1) > 1]
    varied = several if len(several) else values.reshape(1, -1)
    if (np.nanmax(varied, axis=1) == np.nanmin(varied, axis=1)).all():
        raise AbcgError(
            "the values do not vary within any group, so their noise cannot be estimated; "
            "check that the right column was read"
        )
    middle = finite_number("centre", np.nanmean(values) if centre is None else centre)
    unit = positive_number("scale", np.nanstd(values) if scale is None else scale)

    @model.parameter(log_density=lambda value: normal_density(value, middle, MEAN_WIDTH * unit))
    def mean(rng: np.random.Generator, size: Size) -> Array:
        return rng.normal(middle, MEAN_WIDTH * unit, size)

    def half_normal(rng: np.random.Generator, size: Size) -> Array:
        return np.abs(rng.normal(0, SD_WIDTH * unit, size))

    def half_density(value: Array) -> Array:
        return np.where(value > 0, np.log(2) + normal_density(value, 0, SD_WIDTH * unit), -np.inf)

    for name in ("spread", "noise"):
        model.parameter(half_normal, name=name, log_density=half_density)

    def mu_density(value: Array, mean: Array, spread: Array) -> Array:
        return normal_density(value, mean, spread)

    @model.parameter(per="group", log_density=mu_density)
    def mu(rng: np.random.Generator, size: Size, mean: Array, spread: Array) -> Array:
        return rng.normal(mean, spread, size)

    model.nodes["x"] = model.nodes.pop("x")  # so that results list the parameters in this order
    model.block("mean", "spread", "noise", "mu", name="all", step=Exact(_Conditional(middle, unit)))
    return model


class _Conditional:
    """One sweep, in units of the scale: each sd by slice sampling, then the means exactly."""

    def __init__(self, centre: float, scale: float) -> None:
        self.centre, self.scale = centre, scale

    def __call__(self, rng: np.random.Generator, x: Any, spread: float, noise: float) -> Any:
        owner = np.repeat(np.arange(len(x)), [len(group) for group in x])
        z = (np.concatenate(x) - self.centre) / self.scale
        owner, z = owner[~np.isnan(z)], z[~np.isnan(z)]
        counts = np.bincount(owner, minlength=len(x))
        means = np.bincount(owner, z, len(x)) / np.maximum(counts, 1)
        within, n, seen = np.square(z - means[owner]).sum(), counts[counts > 0], means[counts > 0]

        def log_posterior(a: float, b: float) -> float:
            """Of the logarithms of the spread and of the noise."""
            tau2, sigma2 = np.exp(2 * a), np.exp(2 * b)
            weight = 1 / (tau2 + sigma2 / n)
            precision, pull = weight.sum() + MEAN_WIDTH**-2, weight @ seen
            between = np.log(weight).sum() - np.log(precision) - weight @ seen**2
            prior = a + b - (tau2 + sigma2) / (2 * SD_WIDTH**2)
            return (
                prior
                - (len(z) - len(n)) * b
                + (between + pull**2 / precision - within / sigma2) / 2
            )

        a, b = np.log(spread / self.scale), np.log(noise / self.scale)
        a = _slice(rng, lambda value: log_posterior(value, b), a)
        b = _slice(rng, lambda value: log_posterior(a, value), b)
        tau2, sigma2 = np.exp(2 * a), np.exp(2 * b)
        weight = counts / (counts * tau2 + sigma2)
        precision = weight.sum() + MEAN_WIDTH**-2
        mean = rng.normal(weight @ means / precision, precision**-0.5)
        own = weight * tau2
        mu = rng.normal(
            mean + own * (means - mean), np.sqrt(tau2 * sigma2 / (counts * tau2 + sigma2))
        )
        sds = {"spread": self.scale * np.exp(a), "noise": self.scale * np.exp(b)}
        return sds | {"mean": self.centre + self.scale * mean, "mu": self.centre + self.scale * mu}


def _slice(rng: np.random.Generator, log_density: Callable[[float], float], start: float) -> float:
    """One update of Neal's (2003) slice sampler, stepping out by one."""
    level, low = log_density(start) - rng.exponential(), start - rng.random()
    high = low + 1
    while log_density(low) > level:
        low -= 1
    while log_density(high) > level:
        high += 1
    while not log_density(value := rng.uniform(low, high)) >= level and low < value < high:
        low, high = (value, high) if value < start else (low, value)
    return value
