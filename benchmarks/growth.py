"""What ten times the groups, the rows in a group or the covariates cost, for each likelihood."""

import inspect
import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

import abcg
from benchmarks.measure import in_fresh_process
from benchmarks.posteriors.fits import measured
from benchmarks.rows import Row, Target

# The smaller of each pair: groups, rows in each, and covariates.
SIZES = {"groups": (300, 5, 1), "rows": (4, 500, 1), "covariates": (20, 20, 3)}
KINDS = {
    "exact": lambda groups: {"budget": None, "likelihood": "exact"},
    "emulated": lambda groups: {"budget": max(1000, 5 * groups)},
    "learned": lambda groups: {"budget": max(5000, 20 * groups), "likelihood": "learned"},
}


def model(groups: int, rows: int, covariates: int) -> abcg.Model:
    """A regression with an intercept for each group."""
    rng, names = np.random.default_rng(0), [f"x{i}" for i in range(covariates)]
    table = pd.DataFrame(rng.normal(size=(groups * rows, covariates)), columns=names)
    signal = table @ rng.normal(0, 0.5, covariates) + rng.normal(1, 1, groups).repeat(rows)
    found = abcg.Model(table.assign(g=np.arange(groups).repeat(rows), y=rng.normal(signal, 1)))
    found.parameter(stats.norm(0, 3), name="level")
    found.parameter(stats.norm(0, 1), name="beta", shape=covariates)
    found.parameter(stats.halfnorm(0, 2), name="noise")
    found.parameter(lambda rng, size, level: rng.normal(level, 1, size), name="mu", per="g")

    def y(rng, size, mu, beta, noise, **x):
        return rng.normal(mu + sum(beta[..., i] * x[n] for i, n in enumerate(names)), noise, size)

    arguments = ["rng", "size", "mu", "beta", "noise", *names]  # as if each had been typed
    y.__signature__ = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in arguments]
    )
    found.observed(per="g")(y)
    return found


def cost(kind: str, size: tuple[int, int, int]) -> tuple[float, float, str]:
    run, fit = measured(model(*size), seed=1, draws=250, **KINDS[kind](size[0]))
    if run is None or json.loads(run.attrs["likelihood"]) != {"y": kind}:
        raise RuntimeError(f"the likelihood was not {kind}: {fit}")
    return fit.seconds, fit.megabytes, str(fit)


def run(*names: str) -> Iterator[Row]:
    """``names`` may choose among the kinds, and among the things that grow."""
    for kind in [name for name in KINDS if name in names] or KINDS:
        for what in [name for name in SIZES if name in names] or SIZES:
            small, axis = SIZES[what], list(SIZES).index(what)
            large = (*small[:axis], 10 * small[axis], *small[axis + 1 :])
            before, after = (in_fresh_process(cost, kind, size) for size in (small, large))
            ratio = max(after[0] / before[0], after[1] / before[1])
            title = f"{kind}, {small[axis]:,} to {large[axis]:,} {what}: time or memory"
            yield Row(title, ratio, "×", Target.at_most(12), f"{before[2]} to {after[2]}")
