"""Models whose posterior is known, from which reference tables are made.

Each has two parameters. Its informative summaries are independent given those, with distributions
that SciPy knows, so a grid gives the exact posterior. A table may show them in another form, beside
useless ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

GRID = 400  # points along each parameter
PARAMETERS = ["a", "b"]


@dataclass(frozen=True)
class Problem:
    priors: tuple  # a SciPy distribution for each parameter
    data: Callable  # from the two parameters to the distributions of the data's independent parts
    shown: Callable = lambda values: values  # an invertible map from those to the summaries
    useless: int = 0  # further summaries, of every shape and scale

    def simulate(self, rng, rows):
        """A table, and the (rows, parts) of data behind its summaries."""
        a, b = (prior.rvs(rows, random_state=rng) for prior in self.priors)
        data = np.column_stack([part.rvs(rows, random_state=rng) for part in self.data(a, b)])
        shapes = (rng.standard_normal, rng.standard_exponential, rng.standard_cauchy, rng.random)
        noise = [shapes[j % 4](rows) * 10.0 ** (j % 7 - 3) for j in range(self.useless)]
        summaries = np.column_stack([self.shown(data), *noise])
        return pd.DataFrame(summaries).add_prefix("s").assign(a=a, b=b), data

    def exact(self, data, levels):
        """Quantiles of the posterior of one data set, as (levels, parameters)."""
        spans = [(0.0, 1.0), (0.0, 1.0)]  # of the priors' probabilities
        for _ in range(2):  # the second grid covers only the mass that the first one found
            edges = [np.linspace(*span, GRID + 1) for span in spans]
            a, b = (p.ppf((e[1:] + e[:-1]) / 2) for p, e in zip(self.priors, edges, strict=True))
            parts = zip(self.data(a[:, None], b[None]), data, strict=True)
            log_density = sum((getattr(d, "logpmf", None) or d.logpdf)(x) for d, x in parts)
            density = np.exp(log_density - log_density.max())
            totals = [np.append(0, density.sum(axis).cumsum() / density.sum()) for axis in (1, 0)]
            spans = [
                (e[max(t.searchsorted(1e-7) - 2, 0)], e[min(t.searchsorted(1 - 1e-7) + 1, GRID)])
                for e, t in zip(edges, totals, strict=True)
            ]
        found = zip(self.priors, totals, edges, strict=True)
        return np.column_stack([prior.ppf(np.interp(levels, t, e)) for prior, t, e in found])


MIXING = np.random.default_rng(0).normal(size=(8, 8))

# The five that the benchmark runs, on which the method's constants were also set.
TUNED = {
    "mean and variance": Problem(
        (stats.norm(0, 3), stats.invgamma(2, scale=2)),
        lambda a, b: [stats.norm(a, np.sqrt(b / 20)), stats.gamma(9.5, scale=b / 9.5)],
    ),
    "linear, among useless summaries": Problem(
        (stats.norm(0, 1), stats.norm(0, 1)),
        lambda a, b: [stats.norm(a + b * j / 7, 0.5) for j in range(8)],
        shown=lambda values: values @ MIXING,
        useless=12,
    ),
    "counts, near a bound": Problem(
        (stats.uniform(0, 1), stats.expon(scale=3)),
        lambda a, b: [stats.binom(20, a**2), stats.poisson(3 * b), stats.poisson(3 * a * b)],
    ),
    "two modes": Problem(
        (stats.uniform(-2, 4), stats.uniform(-2, 4)),
        lambda a, b: [stats.norm(a**2, 0.3), stats.norm(b + a / 4, 0.4)],
        useless=2,
    ),
    "decay, over three decades": Problem(
        (stats.loguniform(1, 1000), stats.loguniform(0.05, 2)),
        lambda a, b: [stats.lognorm(0.3, scale=a * np.exp(-b * t)) for t in (0.5, 1, 2, 4)],
        useless=2,
    ),
}

# These were first run when the constants had been set.
UNTUNED = {
    "a plain normal": Problem(
        (stats.norm(0, 1), stats.norm(0, 1)),
        lambda a, b: [stats.norm(a, 0.7), stats.norm(b - a, 0.7)],
    ),
    "mutations and growth": Problem(
        (stats.uniform(2, 48), stats.uniform(0, 1.5)),
        lambda a, b: [stats.poisson(a / i ** (1 + b)) for i in range(1, 7)],
        shown=lambda counts: counts.cumsum(axis=1),
    ),
    "an angle and a radius, with outliers": Problem(
        (stats.uniform(0, 3), stats.gamma(4, scale=0.5)),
        lambda a, b: [stats.t(3, b * np.cos(a), 0.3), stats.t(3, b * np.sin(a), 0.3)],
        useless=1,
    ),
}
