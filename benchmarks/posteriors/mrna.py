"""Protein after mRNA transfection: a diffusion in each of 40 simulated cells.

The model and the data are those of Häggström, Persson, Cvijovic and Picchini (arXiv 2504.11279).
The data fix little more than the product of three parameters, so the posterior is a long ridge.
"""

import os
from collections.abc import Iterator

import numba
import numpy as np
import pandas as pd
import pooch
from scipy import stats

import abcg
from abcg.checks.convergence import diagnostics
from abcg.io import download
from benchmarks.environments import CACHE
from benchmarks.posteriors.fits import measured
from benchmarks.rows import Row, Skip, Target

FILE = "mrna_simulated.csv"
ADDRESS = (
    "https://raw.githubusercontent.com/henhagg/semple_mem/6206749b9a4e9757fa56ecf16317f06cb6d128ce"
    "/models/mrna_indep_prior/40ind/observations.csv"
)
SHA256 = "e16240cb436f7e2d820fa730b163bb3b9d98d75f49d9e4e5a81b1817553411dd"
BUDGET, STEP = 50_000, 0.01


def table() -> pd.DataFrame:
    try:
        if os.environ.get(download.MIRROR):
            path = download.fetch(FILE, CACHE / "data", sha256=SHA256)
        else:
            path = pooch.retrieve(ADDRESS, SHA256, FILE, CACHE / "data")
    except (download.Unavailable, OSError) as reason:
        raise Skip(str(reason)) from None
    # The file's own column of times is not the one that it was simulated at.
    wide = pd.read_csv(path).assign(time=0.5 * np.arange(1, 61))
    return wide.melt("time", var_name="cell", value_name="y")


@numba.njit
def protein(rng, rates, first_mrna, time):
    """By Euler steps, for each row of `rates`: two of decay, that of translation, and the start."""
    result = np.zeros(time.shape)
    for i in range(len(time)):
        delta, gamma, k, t = rates[i]
        m, p = first_mrna[i], 0.0
        for j in range(time.shape[1]):
            while t < time[i, j]:
                h = min(STEP, time[i, j] - t)
                decayed, made, lost = delta * m * h, k * m * h, gamma * p * h
                m = max(m - decayed + np.sqrt(decayed) * rng.standard_normal(), 0.0)
                p = max(p + made - lost + np.sqrt(made + lost) * rng.standard_normal(), 0.0)
                t += h
            result[i, j] = p
    return result


def mrna(table: pd.DataFrame) -> abcg.Model:
    model = abcg.Model(table)
    for name, mean in {"log_m0": 5, "log_scale": 1, "log_offset": 3, "log_sigma": -1}.items():
        model.parameter(stats.norm(mean, 1), name=name)

    @model.parameter(shape=4)
    def mu(rng, size):
        return rng.normal([-1, -5, 0.5, 0], [1, 2, 1, 1], (*size, 4))

    @model.parameter(shape=4)
    def tau(rng, size):
        return rng.gamma(2, 2, (*size, 4))

    @model.parameter(per="cell", shape=4)
    def log_rates(rng, size, mu, tau):
        return rng.normal(mu, tau**-0.5, (*size, 4))

    @model.observed(per="cell")
    def y(rng, size, log_rates, log_m0, log_scale, log_offset, log_sigma, time):
        rates = np.broadcast_to(np.exp(log_rates), (*size[:-1], 1, 4)).reshape(-1, 4)
        first = np.broadcast_to(np.exp(log_m0), (*size[:-1], 1)).ravel()
        times = np.broadcast_to(time, size).reshape(-1, size[-1])
        p = protein(rng, rates.copy(), first.copy(), times.copy()).reshape(size)
        return rng.normal(np.log(np.exp(log_scale) * p + np.exp(log_offset)), np.exp(log_sigma))

    return model


def run() -> Iterator[Row]:
    found, fit = measured(mrna(table()), budget=BUDGET, seed=1)
    if found is None:
        raise RuntimeError(fit.warnings[0])
    r_hats, sizes = {}, []
    for name, draws in found["posterior"].data_vars.items():
        ess, r_hat = diagnostics(np.moveaxis(draws.values.reshape(*draws.shape[:2], -1), -1, 0))
        r_hats[name] = r_hat.max()
        sizes.append(ess.min())
    name = max(r_hats, key=r_hats.get)
    note = f"{name}; least ESS {min(sizes):.0f}; {fit}"
    yield Row("mRNA: worst R-hat", r_hats[name], "", Target.at_most(1.05), note)
