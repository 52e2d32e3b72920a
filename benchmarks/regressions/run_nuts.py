"""The regressions of `models.py`, by NumPyro's NUTS on one core.

    python run_nuts.py MODEL DATA.npz OUTPUT.npz DRAWS CHAINS

It has NumPyro's default settings and 1,000 steps of warm-up. The time includes compiling.
"""

import os
import sys
import time

import jax
import numpy as np
from numpyro import deterministic, sample
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS


def logistic(design, y):
    _binary(sample("beta", dist.Normal(0, 2.5).expand(design.shape[1:])), design, y)


def shrunken(design, y):
    # The data say little of each coefficient, so they are drawn standardised.
    standard = sample("_beta", dist.Normal().expand(design.shape[1:]))
    _binary(deterministic("beta", sample("scale", dist.HalfNormal(1)) * standard), design, y)


def _binary(beta, design, y):
    intercept = sample("intercept", dist.Normal(0, 5))
    sample("y", dist.Bernoulli(logits=intercept + design @ beta), obs=y)


def spline(design, y):
    beta = sample("beta", dist.GaussianRandomWalk(sample("step", dist.HalfNormal(50)), 30))
    sample("y", dist.Normal(design @ beta, sample("noise", dist.HalfNormal(50))), obs=y)


def poisson_spline(design, y):
    beta = sample("beta", dist.GaussianRandomWalk(sample("step", dist.HalfNormal(1)), 30))
    sample("y", dist.Poisson(jax.numpy.exp(design @ beta)), obs=y)


def main(model, source, target, draws, chains):
    if hasattr(os, "sched_setaffinity"):  # threads that wait would count as CPU time
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    data = dict(np.load(source))
    start = time.process_time()
    mcmc = MCMC(
        NUTS(lambda: model(**data)),
        num_warmup=1000,
        num_samples=int(draws),
        num_chains=int(chains),
        chain_method="sequential",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(1))
    found = mcmc.get_samples(group_by_chain=True)
    found = {name: np.asarray(values) for name, values in found.items() if name[0] != "_"}
    diverging = np.asarray(mcmc.get_extra_fields()["diverging"]).sum()
    np.savez(target, seconds=time.process_time() - start, diverging=diverging, **found)


if __name__ == "__main__":
    main(globals()[sys.argv[1]], *sys.argv[2:])
