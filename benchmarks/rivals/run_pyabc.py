"""The Normal model in pyABC: ABC-SMC with its default median tolerances.

The argument names the Gaussian moves: `default`, or `wide`, which have the population's whole
covariance. In 21 dimensions the default's narrower ones leave the weight on a few particles.
"""

import logging
import sys

import numpy as np
import pyabc
from protocol import POPULATION, SEED, Contest

rng = np.random.default_rng(SEED)


class Hierarchy(pyabc.DistributionBase):
    """A joint prior, stated as pyABC's example on custom priors does it."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def rvs(self, *args, **kwargs) -> pyabc.Parameter:
        alpha = rng.uniform(-4, 4)
        values = [alpha, *rng.normal(alpha, 1, len(self.names) - 1)]
        return pyabc.Parameter(dict(zip(self.names, values, strict=True)))

    def pdf(self, x) -> float:
        # Written out, because scipy.stats would cost more than the simulation.
        alpha, *mu = (x[name] for name in self.names)
        gap = np.array(mu) - alpha
        return (abs(alpha) < 4) / 8 * np.exp(-gap @ gap / 2) / (2 * np.pi) ** (len(mu) / 2)


def main() -> None:
    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(SEED)  # noqa: NPY002 (pyABC's moves use the global generator)
    contest = Contest()

    def simulate(parameter) -> dict:
        mu = np.array([parameter[name] for name in contest.names[1:]])
        return {"means": rng.normal(mu[:, None], 1, contest.data.shape).mean(axis=1)}

    wide = pyabc.MultivariateNormalTransition(bandwidth_selector=lambda size, dimension: 1.0)
    smc = pyabc.ABCSMC(
        simulate,
        Hierarchy(contest.names),
        pyabc.PNormDistance(p=2),
        population_size=POPULATION,
        transitions=wide if sys.argv[1] == "wide" else None,
        sampler=pyabc.SingleCoreSampler(),
    )
    # An in-memory database without the summaries spares it the disk.
    history = smc.new("sqlite://", {"means": contest.data.mean(axis=1)})
    history.stores_sum_stats = False
    while True:
        contest.report(*smc.run(max_nr_populations=1).get_distribution())


if __name__ == "__main__":
    main()
