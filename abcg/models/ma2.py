"""The hierarchical MA(2) model of the paper's supplement, as its text gives it.

    α ~ Exp(1)³,          βⱼ ~ Dirichlet(α),    μⱼ = (βⱼ₁ − βⱼ₂, 2 (βⱼ₁ + βⱼ₂) − 1)
    ς ~ half-Cauchy²,     σⱼ² ~ inverse-gamma(ς₁, ς₂)
    xⱼ(t) = yₜ + μⱼ₁ yₜ₋₁ + μⱼ₂ yₜ₋₂,    yₜ ~ N(0, σⱼ²)

The default fit uses the exact likelihood. The paper's steps use its summaries, which lose
information: β's block matches two autocorrelations (distance w), and σ's the variance of every
third observation (v), since those are independent. Whole data sets are compared by
δ = Σⱼ (wⱼ / qⱼ + vⱼ / q′ⱼ), where q and q′ are 0.1% quantiles under the prior predictive.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from abcg.errors import AbcgError
from abcg.graph.distances import euclidean, l1
from abcg.graph.model import Model
from abcg.graph.node import Array, Function, Values
from abcg.graph.settings import positive_number
from abcg.graph.simulator import Simulator, chunks
from abcg.graph.streams import generator
from abcg.graph.summary import Summary
from abcg.models import ma2_kernel, ma2_likelihood, ma2_sweep
from abcg.models.boxing import boxed
from abcg.models.draws import dirichlet, new_streams
from abcg.models.priors import Size

SHORTEST = 6  # two thinned observations
QUANTILE = 0.001


@dataclass(frozen=True)
class Reading:
    """All that the paper's text and the authors' scripts differ in, short of whole blocks."""

    raw: bool  # which summaries the kernel makes
    statistics: Function  # the same three in NumPy
    beta_target: Function  # what β's block matches in the observed series
    for_alpha: Function
    for_varsigma: Function | Summary
    varsigma: Function
    sigma: Function
    varsigma_density: Function | None = None
    sigma_density: Function | None = None


def ma2(
    data: Any, *, alpha_rate: float = 1, varsigma_scale: float = 1, normalisers: Any = None
) -> Model:
    """MA(2) series. ``normalisers`` is (series, 2); if left out, it is simulated when needed."""
    scale = positive_number("varsigma_scale", varsigma_scale)

    def varsigma(rng: np.random.Generator, size: Size) -> Array:
        return scale * np.abs(rng.standard_cauchy((*size, 2)))

    def varsigma_density(value: Array) -> Array:
        density = np.log(2 / (np.pi * scale * (1 + (value / scale) ** 2)))
        return np.where(value > 0, density, -np.inf).sum(axis=-1)

    def sigma(rng: np.random.Generator, size: Size, varsigma: Array) -> Array:
        return np.sqrt(varsigma[..., 1] / rng.standard_gamma(varsigma[..., 0], size))

    def sigma_density(value: Array, varsigma: Array) -> Array:
        a, b = varsigma[..., 0], varsigma[..., 1]
        return np.log(2) + a * np.log(b) - gammaln(a) - (2 * a + 1) * np.log(value) - b / value**2

    text = Reading(
        raw=False,
        statistics=statistics,
        beta_target=lambda x: statistics(x)[..., :2],
        for_alpha=lambda beta: np.einsum("...j->...", np.log(beta)),
        for_varsigma=Summary(_of_variances, lambda s, target: l1(s[..., :2], target[..., :2])),
        varsigma=varsigma,
        sigma=sigma,
        varsigma_density=varsigma_density,
        sigma_density=sigma_density,
    )
    rate = positive_number("alpha_rate", alpha_rate)
    model = build(data, text, normalisers, rate)
    compile_sweep(model, text, ma2_sweep.Constants(False, float(rate), float(scale)))
    return model


def lag_products(x: Array) -> Array:
    return np.stack([(x[..., lag:] * x[..., :-lag]).sum(axis=-1) for lag in (1, 2)], axis=-1)


def statistics(x: Array) -> Array:
    centred = x - x.mean(axis=-1, keepdims=True)
    correlations = lag_products(centred) / (centred**2).sum(axis=-1, keepdims=True)
    return np.concatenate([correlations, x[..., 2::3].var(axis=-1, keepdims=True)], axis=-1)


def coefficients(beta: Array) -> Array:
    return np.stack([beta[..., 0] - beta[..., 1], 2 * (beta[..., 0] + beta[..., 1]) - 1], axis=-1)


def build(data: Any, reading: Reading, normalisers: Any, alpha_rate: float = 1) -> Model:
    model = Model()

    def alpha_density(value: Array) -> Array:
        return np.where(value > 0, np.log(alpha_rate) - alpha_rate * value, -np.inf).sum(axis=-1)

    @model.parameter(shape=3, log_density=alpha_density, label=r"$\alpha$")
    def alpha(rng: np.random.Generator, size: Size) -> Array:
        return rng.exponential(1 / alpha_rate, (*size, 3))

    def beta_density(value: Array, alpha: Array) -> Array:
        return gammaln(alpha.sum(axis=-1)) + ((alpha - 1) * np.log(value) - gammaln(alpha)).sum(-1)

    @model.parameter(
        per="series",
        shape=3,
        summary=Summary(reading.for_alpha, "euclidean"),
        log_density=beta_density,
        label=r"$\beta$",
    )
    def beta(rng: np.random.Generator, size: Size, alpha: Array) -> Array:
        return dirichlet(rng, size[0], size[1], _grid(alpha, 3))

    model.derived(coefficients, name="mu", label=r"$\mu$")
    model.parameter(
        reading.varsigma,
        name="varsigma",
        shape=2,
        log_density=reading.varsigma_density,
        label=r"$\varsigma$",
    )
    model.parameter(
        reading.sigma,
        name="sigma",
        per="series",
        summary=reading.for_varsigma,
        log_density=reading.sigma_density,
        label=r"$\sigma$",
    )

    def fused(part: slice) -> Function:
        def simulate(rng: np.random.Generator, size: Size, beta: Array, sigma: Array) -> Array:
            whole = ma2_kernel.summarise(rng, size, _grid(beta, 3), _grid(sigma), reading.raw)
            return whole[..., part]

        return simulate

    def delta(simulated: Array, target: Array) -> Array:
        nonlocal normalisers
        if normalisers is None:
            normalisers = normalising_quantiles(model, 1_000_000, seed=0)
        (w, v), (q, q_prime) = _w_and_v(simulated, target), np.transpose(normalisers)
        return w / q + v / q_prime

    summaries = {
        "beta": Summary(reading.beta_target, "euclidean", fused(slice(2))),
        "sigma": Summary(lambda x: reading.statistics(x)[..., 2], "l1", fused(slice(2, 3))),
    }
    overall = Summary(reading.statistics, delta, fused(slice(3)))

    def x_density(value: Array, beta: Array, sigma: Array) -> Array:
        return ma2_likelihood.log_density(value, coefficients(beta), sigma)

    @model.observed(data, per="series", summary=summaries, overall=overall, log_density=x_density)
    def x(rng: np.random.Generator, size: Size, beta: Array, sigma: Array) -> Array:
        y, mu = sigma * rng.standard_normal((*size[:-1], size[-1] + 2)), coefficients(beta)
        return y[..., 2:] + mu[..., 0] * y[..., 1:-1] + mu[..., 1] * y[..., :-2]

    node = model.nodes["x"]
    assert node.value is not None
    lengths = np.isfinite(node.value).sum(axis=-1)
    if len(node.shape) > 1 or lengths.min() < SHORTEST:
        raise AbcgError(
            f"ma2 needs series of at least {SHORTEST} values, and series "
            f"{model.plates['series'].labels[lengths.argmin()]} has {lengths.min()}; leave it out"
        )
    return model


def compile_sweep(model: Model, reading: Reading, constants: ma2_sweep.Constants) -> None:
    """Only for series of one length, with no gaps."""
    x = model.nodes["x"].value
    assert x is not None
    if np.isfinite(x).all():
        with np.errstate(all="ignore"):
            targets = np.column_stack([reading.beta_target(x), reading.statistics(x)[:, 2]])
        model._compile(partial(_sweep, np.ascontiguousarray(targets), x.shape[-1], constants))


def _sweep(
    targets: Array,
    length: int,
    constants: ma2_sweep.Constants,
    rng: np.random.Generator,
    state: Values,
    tables: dict[str, int],
    count: int,
) -> tuple[Values, dict[str, Array], dict[str, int]]:
    names = ("beta", "sigma", "alpha", "varsigma")
    chain = tuple(np.atleast_3d(state[name]).repeat(count + 1, axis=0) for name in names)
    sizes = np.array([tables[name] for name in names])
    distances, lost = ma2_sweep.sweep(
        boxed(rng), new_streams(rng), chain, targets, length, constants, sizes
    )
    values = {n: chain[i][1:].reshape(count, *state[n].shape[1:]) for i, n in enumerate(names)}
    by_block = {n: distances[i, :, : state[n].shape[1]] for i, n in enumerate(names)}
    return values, by_block, dict(zip(names, lost.tolist(), strict=True))


def normalising_quantiles(model: Model, simulations: int, seed: int) -> Array:
    """q and q′ of each series, (series, 2). Only the smallest distances are ever held."""
    simulator, rng = Simulator(model), generator(seed)
    node, rank = simulator.nodes["x"], int(QUANTILE * (simulations - 1))
    assert node.overall and node.overall.simulate and node.value is not None
    target = np.empty((1, len(node.value), 3))
    for index, x in enumerate(simulator.plain("x", simulator.known)):
        target[0, index] = node.overall.statistic(x[~np.isnan(x)])
    smallest = np.empty((0, len(node.value), 2))
    with np.errstate(all="ignore"):
        for rows in chunks(node.value.size, simulations):
            values, simulated = simulator.prior(rng, rows), np.empty((rows, *target.shape[1:]))
            for batch in simulator.batches["x"]:
                parents = simulator.arguments(node, node.parents, values, batch)
                series = slice(None) if batch.groups is None else batch.groups
                simulated[:, series] = node.overall.simulate(rng, (rows, *batch.size), **parents)
            distances = np.stack(_w_and_v(simulated, target), axis=-1)
            smallest = np.concatenate([smallest, distances])
            if len(smallest) > 10 * rank:  # sorting puts NaN last, beyond the infinite
                smallest = np.partition(smallest, rank, axis=0)[: rank + 1]
    return np.partition(smallest, rank, axis=0)[rank]


def _of_variances(sigma: Array) -> Array:
    """Σ log σ² and Σ σ⁻², which the distance compares, and a third that follows from them.

    The shape ς₁ shows only in the gap between the two means of σ⁻², arithmetic and geometric. A
    line in the two sums misses that, so the regression step is given the gap itself.
    """
    count, result = sigma.shape[-1], np.empty((*sigma.shape[:-1], 3))
    logs = result[..., 0] = 2 * np.log(sigma).sum(axis=-1)
    precisions = result[..., 1] = (1 / (sigma * sigma)).sum(axis=-1)
    result[..., 2] = np.log(np.maximum(np.log(precisions / count) + logs / count, 1e-12))
    return result


def _w_and_v(simulated: Array, target: Array) -> tuple[Array, Array]:
    return euclidean(simulated[..., :2], target[..., :2]), l1(simulated[..., 2:], target[..., 2:])


def _grid(parent: Array, components: int = 1) -> Array:
    """A parent as (rows or 1, series or 1, components), in the one type that the kernels take."""
    if not (parent.dtype == float and parent.flags.carray):
        parent = np.array(parent, dtype=float, order="C")
    return parent.reshape(len(parent), -1, components)
