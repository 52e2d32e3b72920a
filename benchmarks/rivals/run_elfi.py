"""The Normal model in ELFI, vectorised and in batches as its tutorial advises.

The argument names the method: `smc`, `rejection`, or `adjusted` (rejection, then ELFI's linear
regression adjustment).
"""

import itertools
import sys

import elfi
import numpy as np
from protocol import POPULATION, SEED, Contest

BATCH = 10_000


def declare(contest: Contest) -> tuple[elfi.Distance, list[str]]:
    """The distance node, and the names of the summaries."""
    data = contest.data

    def simulate(*mu, batch_size=1, random_state=None):
        return random_state.normal(np.column_stack(mu)[..., None], 1, (batch_size, *data.shape))

    alpha = elfi.Prior("uniform", -4, 8, name="alpha")
    mu = [elfi.Prior("norm", alpha, 1, name=name) for name in contest.names[1:]]
    x = elfi.Simulator(simulate, *mu, observed=data[None], name="x")
    # The adjustment takes only scalar summaries, so each group has a node of its own.
    means = [
        elfi.Summary(lambda x, j=j: x[:, j].mean(axis=1), x, name=f"mean_{j}")
        for j in range(len(data))
    ]
    return elfi.Distance("euclidean", *means, name="distance"), [mean.name for mean in means]


def smc(contest: Contest) -> None:
    distance, _ = declare(contest)
    sampler = elfi.SMC(distance, batch_size=BATCH, seed=SEED)
    # The first round keeps the best of one batch; each later one halves what is accepted.
    for quantile in itertools.chain([POPULATION / BATCH], itertools.repeat(0.5)):
        population = sampler.sample(POPULATION, quantiles=[quantile], bar=False)
        contest.report(population.samples, population.weights)


def rejection(contest: Contest, adjust: bool) -> None:
    distance, summaries = declare(contest)
    sampler = elfi.Rejection(distance, batch_size=BATCH, seed=SEED, output_names=summaries)
    sampler.set_objective(POPULATION, n_sim=10**12)
    for batches in itertools.count(1):
        sampler.iterate()
        # Ever rarer reports leave nearly all of the budget to the simulations.
        if batches % (1 + batches // 10) == 0:
            sample = sampler.extract_result()
            if adjust:
                sample = elfi.adjust_posterior(sample, distance.model, summaries)
            contest.report(sample.samples)


if __name__ == "__main__":
    if sys.argv[1] == "smc":
        smc(Contest())
    else:
        rejection(Contest(), adjust=sys.argv[1] == "adjusted")
