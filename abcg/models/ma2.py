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
from abcg.graph.settings import positive_number
from abcg.graph.simulator import Simulator, chunks
from abcg.graph.streams import generator
from abcg.graph.summary import Summary
from abcg.graph.values import Array, Function, Values
from abcg.models import ma2_kernel, ma2_likelihood, ma2_sweep
from abcg.models.boxing import boxed
from abcg.models.draws import dirichlet, new_streams
from abcg.models.priors import Size

SHORTEST = 6  # the fewest values of a series, which give two thinned observations
QUANTILE = 0.001  # q and q′ are this quantile of the distances under the prior predictive
NORMALISER_SIMULATIONS = 1_000_000  # for q and q′, where they are not given


@dataclass(frozen=True)
class Reading:
    """All that the paper's text and the authors' scripts differ in, short of whole blocks."""

    raw: bool  # which summaries the kernel makes
    statistics: Function  # the same three in NumPy
    beta_target: Function  # what β's block matches in the observed series
    for_alpha: Function  # the summary of β that α's block matches
    for_varsigma: Function | Summary  # that of σ, for ς's block
    varsigma: Function  # draws from its prior
    sigma: Function  # draws from its prior, given ς
    varsigma_density: Function | None = None  # in logarithms, as is the next
    sigma_density: Function | None = None


def ma2(
    data: Any, *, alpha_rate: float = 1, varsigma_scale: float = 1, normalisers: Any = None
) -> Model:
    """Build the model of MA(2) series, as the paper's text gives it.

    ``normalisers`` has q and q′, (series, 2). If it is left out, it is simulated when first needed.
    """
    scale = positive_number("varsigma_scale", varsigma_scale)

    def varsigma(rng: np.random.Generator, size: Size) -> Array:
        return scale * np.abs(rng.standard_cauchy((*size, 2)))

    def varsigma_density(value: Array) -> Array:
        density = np.log(2 / (np.pi * scale * (1 + (value / scale) ** 2)))
        return np.where(value > 0, density, -np.inf).sum(axis=-1)

    def sigma(rng: np.random.Generator, size: Size, varsigma: Array) -> Array:
        return np.sqrt(varsigma[..., 1] / rng.standard_gamma(varsigma[..., 0], size))

    def sigma_density(value: Array, varsigma: Array) -> Array:
        a = varsigma[..., 0]
        b = varsigma[..., 1]
        return np.log(2) + a * np.log(b) - gammaln(a) - (2 * a + 1) * np.log(value) - b / value**2

    text = Reading(
        raw=False,
        statistics=statistics,
        beta_target=lambda x: statistics(x)[..., :2],
        for_alpha=lambda beta: np.einsum("...j->...", np.log(beta)),
        for_varsigma=Summary(_variance_summaries, _distance_of_sums),
        varsigma=varsigma,
        sigma=sigma,
        varsigma_density=varsigma_density,
        sigma_density=sigma_density,
    )
    rate = positive_number("alpha_rate", alpha_rate)
    model = build(data, text, normalisers, rate)
    compile_sweep(
        model,
        text,
        ma2_sweep.Constants(scripts=False, alpha_rate=float(rate), varsigma_scale=float(scale)),
    )
    return model


def lag_products(x: Array) -> Array:
    """Return Σ xₜ xₜ₋₁ and Σ xₜ xₜ₋₂ along the last axis: (..., 2)."""
    return np.stack([(x[..., lag:] * x[..., :-lag]).sum(axis=-1) for lag in (1, 2)], axis=-1)


def statistics(x: Array) -> Array:
    """Return two autocorrelations, and the variance of every third observation: (..., 3)."""
    centred = x - x.mean(axis=-1, keepdims=True)
    correlations = lag_products(centred) / (centred**2).sum(axis=-1, keepdims=True)
    return np.concatenate([correlations, x[..., 2::3].var(axis=-1, keepdims=True)], axis=-1)


def coefficients(beta: Array) -> Array:
    """Return the coefficients μ, (..., 2), for points β of the simplex, (..., 3)."""
    return np.stack([beta[..., 0] - beta[..., 1], 2 * (beta[..., 0] + beta[..., 1]) - 1], axis=-1)


def build(data: Any, reading: Reading, normalisers: Any, alpha_rate: float = 1) -> Model:
    """Build the model of MA(2) series in either reading."""
    model = Model()
    _add_priors(model, reading, alpha_rate)
    _add_series(model, data, reading, normalisers)
    node = model.nodes["x"]
    assert node.value is not None
    lengths = np.isfinite(node.value).sum(axis=-1)
    if len(node.shape) > 1 or lengths.min() < SHORTEST:
        raise AbcgError(
            f"ma2 needs series of at least {SHORTEST} values, and series "
            f"{model.plates['series'].labels[lengths.argmin()]} has {lengths.min()}; leave it out"
        )
    return model


def _add_priors(model: Model, reading: Reading, alpha_rate: float) -> None:
    """Add α, β, μ, ς and σ to a model."""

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
        return dirichlet(rng, size[0], size[1], _for_kernel(alpha, 3))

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


def _add_series(model: Model, data: Any, reading: Reading, normalisers: Any) -> None:
    """Add the observed series to a model, with what each block matches in them."""

    def simulator_of(part: slice) -> Function:
        def simulate(rng: np.random.Generator, size: Size, beta: Array, sigma: Array) -> Array:
            whole = ma2_kernel.summarise(
                rng, size, _for_kernel(beta, 3), _for_kernel(sigma), reading.raw
            )
            return whole[..., part]

        return simulate

    def delta(simulated: Array, target: Array) -> Array:
        nonlocal normalisers
        if normalisers is None:
            normalisers = normalising_quantiles(model, NORMALISER_SIMULATIONS, seed=0)
        w, v = _w_and_v(simulated, target)
        q, q_prime = np.transpose(normalisers)
        return w / q + v / q_prime

    summaries = {
        "beta": Summary(reading.beta_target, "euclidean", simulator_of(slice(2))),
        "sigma": Summary(lambda x: reading.statistics(x)[..., 2], "l1", simulator_of(slice(2, 3))),
    }
    overall = Summary(reading.statistics, delta, simulator_of(slice(3)))

    def x_density(value: Array, beta: Array, sigma: Array) -> Array:
        return ma2_likelihood.log_density(value, coefficients(beta), sigma)

    @model.observed(data, per="series", summary=summaries, overall=overall, log_density=x_density)
    def x(rng: np.random.Generator, size: Size, beta: Array, sigma: Array) -> Array:
        y = sigma * rng.standard_normal((*size[:-1], size[-1] + 2))
        mu = coefficients(beta)
        return y[..., 2:] + mu[..., 0] * y[..., 1:-1] + mu[..., 1] * y[..., :-2]


def compile_sweep(model: Model, reading: Reading, constants: ma2_sweep.Constants) -> None:
    """Give a model its compiled sweep, if its series are of one length and have no gaps."""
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
    """Make ``count`` iterations of ABC-Gibbs in compiled code, as a `graph.model.Sweep` does."""
    names = ma2_sweep.BLOCKS
    chain = tuple(np.atleast_3d(state[name]).repeat(count + 1, axis=0) for name in names)
    sizes = np.array([tables[name] for name in names])
    distances, lost = ma2_sweep.sweep(
        boxed(rng), new_streams(rng), chain, targets, length, constants, sizes
    )
    values = {}
    by_block = {}
    for index, name in enumerate(names):
        shape = state[name].shape[1:]  # groups, then any components
        values[name] = chain[index][1:].reshape(count, *shape)
        by_block[name] = distances[index, :, : shape[0]]
    return values, by_block, dict(zip(names, lost.tolist(), strict=True))


def normalising_quantiles(model: Model, simulations: int, seed: int) -> Array:
    """Estimate q and q′ of each series, (series, 2). Only the smallest distances are ever held."""
    simulator = Simulator(model)
    rng = generator(seed)
    node = simulator.nodes["x"]
    rank = int(QUANTILE * (simulations - 1))
    assert node.overall and node.overall.simulate and node.value is not None
    target = np.empty((1, len(node.value), 3))
    for index, x in enumerate(simulator.plain("x", simulator.known)):
        target[0, index] = node.overall.statistic(x[~np.isnan(x)])
    smallest = np.empty((0, len(node.value), 2))
    with np.errstate(all="ignore"):
        for rows in chunks(node.value.size, simulations):
            values = simulator.prior(rng, rows)
            simulated = np.empty((rows, *target.shape[1:]))
            for batch in simulator.batches["x"]:
                parents = simulator.arguments(node, node.parents, values, batch)
                series = slice(None) if batch.groups is None else batch.groups
                simulated[:, series] = node.overall.simulate(rng, (rows, *batch.size), **parents)
            distances = np.stack(_w_and_v(simulated, target), axis=-1)
            smallest = np.concatenate([smallest, distances])
            if len(smallest) > 10 * rank:  # sorting puts NaN last, beyond the infinite
                smallest = np.partition(smallest, rank, axis=0)[: rank + 1]
    return np.partition(smallest, rank, axis=0)[rank]


def _variance_summaries(sigma: Array) -> Array:
    """Return Σ log σ² and Σ σ⁻², which the distance compares, and a third that follows from them.

    The shape ς₁ shows only in the gap between the two means of σ⁻², arithmetic and geometric. A
    line in the two sums misses that, so the regression step is given the gap itself.
    """
    count = sigma.shape[-1]
    logs = 2 * np.log(sigma).sum(axis=-1)
    precisions = (1 / (sigma * sigma)).sum(axis=-1)
    gap = np.log(precisions / count) + logs / count  # zero, but for rounding, if all σ are equal
    return np.stack([logs, precisions, np.log(np.maximum(gap, 1e-12))], axis=-1)


def _distance_of_sums(simulated: Array, target: Array) -> Array:
    """Return the L1 distance between the first two of `_variance_summaries`."""
    return l1(simulated[..., :2], target[..., :2])


def _w_and_v(simulated: Array, target: Array) -> tuple[Array, Array]:
    """Return the distances between the lag statistics, and between the thinned variances."""
    return euclidean(simulated[..., :2], target[..., :2]), l1(simulated[..., 2:], target[..., 2:])


def _for_kernel(parent: Array, components: int = 1) -> Array:
    """Lay a parent out as (rows or 1, series or 1, components), in the type that kernels take."""
    if not (parent.dtype == float and parent.flags.carray):
        parent = np.array(parent, dtype=float, order="C")
    return parent.reshape(len(parent), -1, components)
