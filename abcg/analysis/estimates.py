"""The estimates and diagnostics of a run, as a table."""

import numpy as np
import pandas as pd
import xarray as xr

from abcg.checks.convergence import diagnostics, ranges, scalars
from abcg.errors import AbcgError
from abcg.graph.values import Array


def summarize(tree: xr.DataTree) -> pd.DataFrame:
    """Mean, sd, quantiles, bulk effective sample size and rank R-hat of every scalar in a run.

    A scalar that never moved in any chain has no effective size. On a filtered likelihood, that
    size is never more than the run's Monte Carlo error allows.
    """
    is_prior_sample = "prior_predictive" in tree.children and "posterior" not in tree.children
    group = "prior" if is_prior_sample else "posterior"
    if group not in tree.children:
        raise AbcgError("this is not a run: it has no group 'posterior'")
    frames = [
        pd.DataFrame(_columns(draws), index=pd.Index(labels, name="parameter"))
        for _, labels, draws in scalars(tree[group].to_dataset())
    ]
    table = pd.concat(frames)
    if group == "posterior" and "monte_carlo_error" in tree.children:
        as_one_draw = tree["monte_carlo_error"].to_dataset().expand_dims(["chain", "draw"])
        errors = {
            label: error
            for _, labels, of_entries in scalars(as_one_draw)
            for label, error in zip(labels, of_entries.flat, strict=True)
            if error > 0
        }
        table["ess"] = np.minimum(table["ess"], [errors.get(x, 1e-9) ** -2 for x in table.index])
    return table


def _columns(draws: Array) -> dict[str, Array]:
    """Compute the table's columns, from draws that are (scalars, chains, draws)."""
    pooled = draws.reshape(len(draws), -1)
    with np.errstate(all="ignore"):
        mean = pooled.mean(axis=1)
        unit = ranges(draws)  # the squares of very small or large draws would be lost
        sd = unit * (pooled / unit[:, None]).std(axis=1)
        low, median, high = np.quantile(pooled, [0.025, 0.5, 0.975], axis=1)
    ess, r_hat = diagnostics(draws)
    estimates = {"mean": mean, "sd": sd, "q2.5": low, "q50": median, "q97.5": high}
    return estimates | {"ess": ess, "r_hat": r_hat}
