"""The two models in pypomp: its PMCMC for the influenza, and its filter for the panel.

The steps are vectorised over the particles, as it advises for a CPU. Everything is compiled once.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import protocol
import pypomp
from protocol import BOYS, DATA
from pypomp.random import fast_binomial

PARTICLES = {"influenza": 48, "panel": 400}[protocol.CASE]
BLOCK = 500  # iterations; the first two blocks tune the proposal


def pomp(y, names, start, first_time, **parts):
    ys = pd.DataFrame({"y": y.astype(float)}, index=first_time + np.arange(len(y), dtype=float))
    theta = pypomp.PompParameters(dict(zip(names, map(float, start), strict=True)))
    return pypomp.Pomp(ys=ys, theta=theta, t0=0.0, validate_logic=False, **parts)


def influenza(clock):
    def rinit(theta_, key, covars, t0):
        return {"S": BOYS - 1.0, "I": 1.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        force = jnp.exp(theta_["a"]) * X_["I"] / BOYS
        rates = jnp.stack([force, jnp.full_like(force, jnp.exp(theta_["b"]))])
        caught, recovered = fast_binomial(
            key, jnp.stack([X_["S"], X_["I"]]), -jnp.expm1(-rates * dt)
        )
        return {"S": X_["S"] - caught, "I": X_["I"] + caught - recovered}

    def dmeas(Y_, X_, theta_, covars, t):
        mean = jax.nn.sigmoid(theta_["c"]) * X_["I"] + 0.1
        return Y_["y"] * jnp.log(mean) - (20 + Y_["y"]) * jnp.log(20 + mean)

    def dprior(theta_):
        z = jnp.stack([theta_[name] for name in "abc"])
        return -0.5 * jnp.square((z - protocol.INFLUENZA_MEANS) / protocol.INFLUENZA_SDS).sum()

    parts = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas, "dprior": dprior}
    model = pomp(DATA, "abc", protocol.INFLUENZA_MEANS, 1, statenames=["S", "I"], nstep=6, **parts)
    covariance, blocks = np.diag(protocol.INFLUENZA_SDS**2) / 25, []
    while len(blocks) < 4 or clock.seconds < protocol.SECONDS:
        proposal = pypomp.MVNRWFull(covariance, list("abc"))
        model.pmcmc(PARTICLES, BLOCK, proposal, key=jax.random.key(len(blocks)), thresh=0.0)
        traces = model.results_history[-1].traces_da
        blocks.append(traces.sel(variable=list("abc")).to_numpy()[0, 1:])
        if len(blocks) <= 2:
            covariance = 2.38**2 / 3 * np.cov(blocks[-1].T)
    clock.save(np.concatenate(blocks[1:]))


def panel(clock):
    def rinit(theta_, key, covars, t0):
        return {"x": jax.random.normal(key)}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        noise = jax.random.normal(key, X_["x"].shape)
        return {"x": theta_["memory"] * X_["x"] + jnp.sqrt(1 - theta_["memory"] ** 2) * noise}

    def dmeas(Y_, X_, theta_, covars, t):
        log_mean = theta_["level"] + theta_["sd"] * X_["x"]
        return Y_["y"] * log_mean - jnp.exp(log_mean)

    # The state is stationary, so one more step before the first row changes nothing.
    parts = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas, "statenames": ["x"], "nstep": 1}
    model = pomp(DATA[0], ["level", "memory", "sd"], [1, 0.5, 0.5], 1, **parts)
    struct = model.to_struct()

    def one_series(y, theta, key):
        filtered = pypomp.functional.pfilter(
            struct._replace(ys=y), theta[None], PARTICLES, key[None, None], thresh=0.0
        )
        return filtered["logLik"].reshape(())

    @jax.jit
    def all_series(thetas, number):
        keys = jax.random.split(jax.random.key(number), len(DATA))
        return jax.vmap(one_series)(jnp.asarray(DATA[..., None], float), thetas, keys)

    numbers = iter(range(10**9))

    def estimate(levels, memory, sd):
        return all_series(np.column_stack(np.broadcast_arrays(levels, memory, sd)), next(numbers))

    protocol.sample_the_panel(clock, estimate)


if __name__ == "__main__":
    {"influenza": influenza, "panel": panel}[protocol.CASE](protocol.Clock())
