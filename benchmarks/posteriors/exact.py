"""The ten models with their likelihoods, drawn by NumPyro's NUTS in double precision.

    python exact.py MODEL COLUMNS.npz OUTPUT.npz DRAWS ACCEPTANCE

It runs in an environment of its own, without abcg. `group` numbers each row's group from 0.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, factor, sample
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_value

CHAINS, WARMUP = 4, 600


def _uncentred(name, mean, sd, group):
    """A normal effect for each group, drawn standardised, which removes the funnel."""
    z = sample(f"_{name}", dist.Normal().expand([group.max() + 1]))
    return deterministic(name, mean + sd * z)


def _wide(column, group):
    return column.reshape(group.max() + 1, -1)


def dyestuff(group, Yield):
    mean = sample("mean", dist.Normal(1500, 1000))
    spread, noise = (sample(name, dist.HalfNormal(100)) for name in ("spread", "noise"))
    batch_mean = _uncentred("batch_mean", mean, spread, group)
    sample("y", dist.Normal(batch_mean[group], noise), obs=Yield)


def schools(group, estimate, se):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    sample("y", dist.Normal(_uncentred("theta", mu, tau, group)[group], se), obs=estimate)


def sleepstudy(group, Days, Reaction):
    def effect(name):
        mean = sample(f"mean_{name}", dist.Normal(0, 1000))
        return _uncentred(name, mean, sample(f"sd_{name}", dist.HalfNormal(100)), group)[group]

    line = effect("intercept") + effect("slope") * Days
    sample("y", dist.Normal(line, sample("noise", dist.HalfNormal(100))), obs=Reaction)


def radon(group, uranium, basement, **response):
    a, b, c = (sample(n, dist.Normal(0, 10)) for n in ("intercept", "b_uranium", "b_basement"))
    spread, noise = (sample(name, dist.HalfNormal(5)) for name in ("spread", "noise"))
    first_rows = np.unique(group, return_index=True)[1]
    level = _uncentred("level", a + b * uranium[first_rows], spread, group)
    sample("y", dist.Normal(level[group] + c * basement, noise), obs=response["log.radon"])


def theophylline(group, Dose, Time, conc):
    def effect(name, centre):
        mean = sample(f"mean_{name}", dist.Normal(centre, 1))
        sd = sample(f"sd_{name}", dist.HalfNormal(1))
        return jnp.exp(sample(name, dist.Normal(mean, sd).expand([group.max() + 1])))[group]

    ka, cl = effect("log_ka", 0), effect("log_cl", -3)
    ke = jnp.exp(sample("log_ke", dist.Normal(-2, 1)))
    curve = Dose * ka * ke / (cl * (ka - ke)) * (jnp.exp(-ke * Time) - jnp.exp(-ka * Time))
    sample("y", dist.Normal(curve, sample("noise", dist.HalfNormal(2))), obs=conc)


def epil(group, trt, lbase, lage, V4, y):
    treated = trt == "progabide"
    terms = {"intercept": 1, "b_base": lbase, "b_trt": treated, "b_both": treated * lbase}
    terms |= {"b_age": lage, "b_V4": V4}
    fixed = sum(sample(name, dist.Normal(0, 2.5)) * term for name, term in terms.items())
    effect = _uncentred("effect", 0, sample("spread", dist.HalfNormal(1)), group)
    sample("y", dist.Poisson(jnp.exp(fixed + effect[group])), obs=y)


def doses(group, dose, time, conc):
    """The gut is solved in closed form, and the blood by Runge-Kutta between events."""

    def effect(name, centre, shift=0.0):
        mean = sample(f"_mean_log_{name}", dist.Normal(centre - shift, 1))
        deterministic(f"mean_log_{name}", mean + shift)
        sd = sample(f"sd_log_{name}", dist.HalfNormal(0.5))
        logs = sample(f"_log_{name}", dist.Normal(mean, sd).expand([group.max() + 1]))
        return deterministic(name, jnp.exp(logs + shift))

    ka, km = (jnp.exp(sample(n, dist.Normal(m, 1))) for n, m in (("log_ka", 0), ("log_km", 1.5)))
    # The data tie vmax to km, and a shear of the coordinates straightens that ridge.
    volume, vmax = effect("volume", 3.5), effect("vmax", 3, 0.5 * jnp.log(km))
    time, dose, steps = _wide(time, group), _wide(dose, group)[:, 0], 12
    events = np.sort(np.hstack([np.tile([0, 12, 24, 36], (len(time), 1)), time]))
    is_dose = ~np.array([np.isin(*pair) for pair in zip(events, time, strict=True)])
    # The steps are shortest just after an event, where absorption is fastest.
    shares = np.diff(np.linspace(0, 1, steps + 1) ** 1.5)
    widths = (np.diff(events).T[:, None] * shares[:, None]).reshape(-1, len(time))
    taken = np.zeros_like(widths)
    taken[::steps] = is_dose[:, :-1].T * dose

    def step(state, row):
        (gut, blood), (width, swallowed) = state, row
        gut += swallowed

        def slope(share, level):
            absorbed = ka * gut * jnp.exp(-ka * share * width)
            return (absorbed - vmax * level / (km + jnp.abs(level))) / volume

        a = slope(0, blood)
        b = slope(0.5, blood + width / 2 * a)
        c = slope(0.5, blood + width / 2 * b)
        blood += width / 6 * (a + 2 * b + 2 * c + slope(1, blood + width * c))
        return (gut * jnp.exp(-ka * width), blood), blood

    _, path = jax.lax.scan(step, (0 * volume, 0 * volume), (widths, taken))
    curve = path[steps - 1 :: steps].T[~is_dose[:, 1:]]
    sample("y", dist.Normal(curve, sample("noise", dist.HalfNormal(0.5))), obs=conc)


def ou(group, time, y):
    """The likelihood is the Kalman filter's."""
    noise = sample("noise", dist.HalfNormal(1))
    typical = sample("typical", dist.Normal(jnp.array([0, 1.5, 0]), 1))
    spread = sample("spread", dist.Exponential(2).expand([3]))
    effects = sample("effects", dist.Normal(typical, spread).expand([group.max() + 1, 3]))
    rate, level, volatility = jnp.exp(effects).T

    def update(state, row):
        (mean, variance), (decay, seen) = state, row
        mean = level + (mean - level) * decay
        variance = variance * decay**2 + volatility**2 * (1 - decay**2) / (2 * rate)
        total = variance + noise**2
        gain = variance / total
        return (mean + gain * (seen - mean), (1 - gain) * variance), (mean, total)

    decay, seen = jnp.exp(-rate * np.diff(_wide(time, group), prepend=0).T), _wide(y, group).T
    _, (means, totals) = jax.lax.scan(update, (0 * rate, 0 * rate), (decay, seen))
    sample("y", dist.Normal(means, jnp.sqrt(totals)), obs=seen)


def epidemics(group, population, cases):
    mean, sd = sample("mean_log_r0", dist.Normal(0.5, 1)), sample("sd_log_r0", dist.HalfNormal(0.5))
    imported = sample("imported", dist.Exponential(0.5))
    r0 = sample("r0", dist.LogNormal(mean, sd).expand([group.max() + 1]))
    population, cases = _wide(population, group), _wide(cases, group)
    infected = np.insert(cases[:, :-1], 0, 3, axis=1)
    risk = -jnp.expm1(-(r0[:, None] * infected + imported) / population)
    sample("y", dist.Binomial(population - infected.cumsum(axis=1), risk), obs=cases)


def gk(group, x):
    """The density of x = Q(z) is φ(z) / Q′(z), with z found by Newton's method from a table."""
    alpha = sample("alpha", dist.Uniform(-10, 10))
    B, g, k = (sample(name, dist.Uniform(0, 1)) for name in ("B", "g", "k"))
    centred = x - sample("mu", dist.Normal(alpha, 1).expand([group.max() + 1]))[group]

    def quantile(z):
        return B * (1 + 0.8 * jnp.tanh(g * z / 2)) * jnp.exp(k * jnp.log1p(z**2)) * z

    def with_slope(z):
        return jax.jvp(quantile, (z,), (jnp.ones_like(z),))

    def newton(z):
        value, slope = with_slope(z)
        return z - (value - centred) / slope

    grid = jnp.sinh(jnp.linspace(-5, 5, 500))
    z = newton(jax.lax.stop_gradient(newton(jnp.interp(centred, quantile(grid), grid))))
    factor("y", -(z**2) / 2 - jnp.log(with_slope(z)[1]))


def ma2(group, x):
    """The likelihood comes from the banded covariance's factors L D Lᵀ, a row at a time."""
    x = _wide(x, group)
    alpha = sample("alpha", dist.Exponential(1).expand([3]))
    varsigma = sample("varsigma", dist.HalfCauchy(1).expand([2]))
    variance = sample("_variance", dist.InverseGamma(varsigma[0], varsigma[1]).expand([len(x)]))
    sigma = deterministic("sigma", jnp.sqrt(variance))
    beta = sample("beta", dist.Dirichlet(alpha).expand([len(x)]))
    first, second = beta[:, 0] - beta[:, 1], 2 * (beta[:, 0] + beta[:, 1]) - 1
    lag0, lag1, lag2 = 1 + first**2 + second**2, first * (1 + second), second

    def update(state, seen):
        error1, error2, precision1, precision2, last_weight = state
        covariance = lag1 - lag2 * last_weight
        weight1, weight2 = covariance * precision1, lag2 * precision2
        error = seen - weight1 * error1 - weight2 * error2
        left = lag0 - weight1 * covariance - weight2 * lag2
        return (error, error1, 1 / left, precision1, weight1), (error, left)

    _, (errors, variances) = jax.lax.scan(update, (0 * sigma,) * 5, x.T)
    factor("y", dist.Normal(0, sigma * jnp.sqrt(variances)).log_prob(errors))


def many_groups(y):
    """That of `benchmarks/large.py`. The data fix each group well, so it is centred."""
    level, spread = sample("level", dist.Normal(0, 10)), sample("spread", dist.HalfNormal(5))
    noise, mu = sample("noise", dist.HalfNormal(5)), dist.Normal(level, spread).expand([len(y)])
    sample("y", dist.Normal(sample("_mu", mu)[:, None], noise), obs=y)


def main(model, source, target, draws, acceptance, start=None):
    numpyro.enable_x64()
    columns = dict(np.load(source))
    kernel = NUTS(
        lambda: model(**columns),
        target_accept_prob=float(acceptance),
        init_strategy=init_to_value(values=start(columns))
        if start
        else init_to_median(num_samples=5),
    )
    sizes = {"num_warmup": WARMUP, "num_samples": int(draws), "num_chains": CHAINS}
    mcmc = MCMC(kernel, **sizes, chain_method=lambda f: jax.jit(_in_turn(f)), progress_bar=False)
    mcmc.run(jax.random.key(1))
    kept = {n: d for n, d in mcmc.get_samples(group_by_chain=True).items() if n[0] != "_"}
    np.savez(target, diverging=mcmc.get_extra_fields()["diverging"], **kept)


def _in_turn(chain):
    """One compiled program for all chains."""
    return lambda starts: jax.lax.map(chain, starts)


if __name__ == "__main__":
    main(globals()[sys.argv[1]], *sys.argv[2:])
