"""The models of response times with their density, drawn by NumPyro's NUTS.

    python response_times_exact.py MODEL COLUMNS.npz OUTPUT.npz DRAWS ACCEPTANCE

It runs in an environment of its own, without abcg. `group` numbers each row's group from 0.
"""

import runpy
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro import factor, sample


def trial_density(response, rt, a, v, t):
    """With lapses. The series for short and for long times are Navarro and Fuss's (2009)."""
    late, v = rt > t + 1e-6, jnp.where(response == 1, -v, v)
    u = jnp.where(late, rt - t, 1) / a**2
    images, waves = 0.5 + 2 * np.arange(-2, 3)[:, None], np.array([[1], [3]])
    short = (images * jnp.exp(-(images**2) / (2 * u))).sum(0) / jnp.sqrt(2 * np.pi * u**3)
    long = np.pi * (
        waves * np.sin(waves * np.pi / 2) * jnp.exp(-(waves**2) * np.pi**2 * u / 2)
    ).sum(0)
    passage = jnp.where(u < 0.3, short, long) * jnp.exp(-v * a / 2 - (v * a) ** 2 * u / 2) / a**2
    return 0.95 * jnp.where(late, passage, 0) + 0.05 * 0.1 * (rt < 5)


def _gamma(mean, sd):
    return dist.Gamma((mean / sd) ** 2, mean / sd**2)


def _subjects(group):
    def own(name, mean, sd, scale):
        centre = sample(f"{name}_mean", _gamma(mean, sd))
        spread = sample(f"{name}_sd", dist.HalfNormal(scale))
        return sample(name, _gamma(centre, spread).expand([group.max() + 1]))[group]

    return own("a", 1.5, 0.75, 2), own("t", 0.4, 0.2, 1), sample("v_sd", dist.HalfNormal(2))


def one_drift(group, stim, response, rt):
    a, t, v_sd = _subjects(group)
    v = sample(
        "v", dist.Normal(sample("v_mean", dist.Normal(2, 3)), v_sd).expand([group.max() + 1])
    )
    factor("y", jnp.log(trial_density(response, rt, a, v[group], t)))


def drift_by_stimulus(group, stim, response, rt):
    a, t, v_sd = _subjects(group)
    v_mean = sample("v_mean", dist.Normal(2, 3).expand([3]))
    v = sample("v", dist.Normal(v_mean, v_sd).expand([group.max() + 1, 3]))
    kind = np.unique(stim, return_inverse=True)[1]
    factor("y", jnp.log(trial_density(response, rt, a, v[group, kind], t)))


def _start(columns):
    """From afar, all trials are lapses."""
    same = np.ones(columns["group"].max() + 1)
    return {"a": 2 * same, "t": 0.4 * same, "a_sd": 0.5, "t_sd": 0.2}


if __name__ == "__main__":
    main = runpy.run_path(Path(__file__).with_name("exact.py"))["main"]
    main(globals()[sys.argv[1]], *sys.argv[2:], start=_start)
