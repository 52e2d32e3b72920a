"""The models of `unseen.py` whose hidden state moves on in time, written with `Model.state`.

Each has the data, the priors and the exact posterior of its namesake there, and gets the default
fit. The other five hide one constant for each group, which is a parameter and no state.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

import abcg
from benchmarks.posteriors import kept, unseen
from benchmarks.posteriors.error_estimate import exact_posterior
from benchmarks.posteriors.fits import Fit, measured
from benchmarks.posteriors.scoring import against
from benchmarks.rows import Row, Target

LARGEST_ERROR = 0.2  # of a mean, in the exact posterior's sds
SERIES = {"name": "x", "per": "g", "time": "t"}


def with_autoregression(model: abcg.Model) -> None:
    """Declare `x`, which is standard normal at every time and has the memory `rho`."""

    @model.state(**SERIES, initial=lambda rng, size: rng.normal(0, 1, size))
    def move(rng, size, x, rho):
        return rng.normal(rho * x, np.sqrt(1 - rho**2), size)


def moods(model: abcg.Model) -> None:
    """Yes or no each day, from a hidden autoregression."""
    with_autoregression(model)

    @model.observed(per="g")
    def y(rng, size, x, base):
        return rng.random(size) < special.expit(base + 2 * x)


def regimes(model: abcg.Model) -> None:
    """Returns in hidden calm and wild spells."""

    @model.state(**SERIES, initial=lambda rng, size: rng.random(size) < 0.5)
    def move(rng, size, x, stay):
        return rng.random(size) < np.where(x, stay, 1 - stay)

    @model.observed(per="g")
    def y(rng, size, x, calm, ratio):
        return rng.normal(0, calm * np.where(x, ratio, 1), size)


def tracking(model: abcg.Model) -> None:
    """A hidden autoregression, seen with heavy-tailed noise."""
    with_autoregression(model)

    @model.observed(per="g")
    def y(rng, size, x, sd, noise):
        return sd * x + noise * rng.standard_t(4, size)


def pollution(model: abcg.Model) -> None:
    """A hidden autoregression, measured with noise and not below a limit of detection."""
    with_autoregression(model)

    @model.observed(per="g")
    def y(rng, size, x, level, sd):
        return np.maximum(rng.normal(level + sd * x, 0.5, size), 0)


def carriage(model: abcg.Model) -> None:
    """People catch and clear a germ, and the swab errs both ways."""

    @model.state(**SERIES, initial=lambda rng, size: rng.random(size) < 0.3)
    def move(rng, size, x, catch, clear):
        return rng.random(size) < np.where(x, 1 - clear, catch)

    @model.observed(per="g")
    def y(rng, size, x, found):
        return rng.random(size) < np.where(x, found, 0.05)


DECLARATIONS: dict[str, Callable[[abcg.Model], None]] = {
    declare.__name__: declare for declare in (moods, regimes, tracking, pollution, carriage)
}


def with_a_state(name: str) -> abcg.Model:
    """Build one of the models, on the data and with the priors that `unseen.py` gives it."""
    case = unseen.UNSEEN[name]()
    table = case.model._frame.table
    model = abcg.Model(table.assign(t=table.groupby("g").cumcount()))
    for parameter, prior in case.priors.items():
        model.parameter(prior, name=parameter)
    DECLARATIONS[name](model)
    return model


def fit(name: str, seed: int) -> tuple[Fit, str]:
    """Fit one model with the default settings, and return its score and its kind of likelihood."""
    truth = exact_posterior(name)
    model = with_a_state(name)
    run, result = measured(model, budget=None, seed=seed)
    if run is None:
        raise RuntimeError(result.warnings[0])
    score = against(name, model.nodes, truth, run["posterior"], {})
    return replace(result, score=score), json.loads(run.attrs["likelihood"])["y"]


def run(*names: str) -> Iterator[Row]:
    """Yield the worst error of a mean in each of these models, by default all five."""
    files = [*kept.library_files(), *kept.siblings("hidden", "unseen", "unseen_states")]
    for name in names or DECLARATIONS:
        ((result, kind),) = kept.results(fit, [(name, 1)], files)
        notes = [
            kind,
            f"sd × {result.score.worst_sd_ratio:.2f}",
            f"ESS {result.score.least_ess:.0f}",
            f"{result.seconds:.0f} s",
            *(f"warning: {text}" for text in result.warnings),
        ]
        what = f"{name} with a state: worst error of a mean"
        yield Row(what, result.error, "sds", Target.at_most(LARGEST_ERROR), "; ".join(notes))
