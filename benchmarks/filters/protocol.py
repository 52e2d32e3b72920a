"""What the peers' scripts share: the priors, the clock, and the sampler for the panel.

A script is run as `script CASE SECONDS`, in a folder that holds data.npy. It writes result.npz.
Parameters are sampled on the scale on which their priors are normal.
"""

import sys
import time

import numpy as np

CASE, SECONDS = sys.argv[1], float(sys.argv[2])
DATA = np.load("data.npy")
BOYS = 763
# log beta, log gamma and logit rho; and for the panel mu, log tau, atanh memory and log sd.
INFLUENZA_MEANS, INFLUENZA_SDS = np.array([np.log(2), np.log(0.5), 2]), np.array([0.7, 0.7, 1])
PANEL_MEANS, PANEL_SDS = np.array([1, np.log(0.5), 0.5, np.log(0.5)]), np.array([1, 0.7, 0.5, 0.7])
WARMUP_SHARE = 0.15  # of the panel's iterations


class Clock:
    def __init__(self) -> None:
        self.start = time.process_time()

    @property
    def seconds(self) -> float:
        return time.process_time() - self.start

    def save(self, z: np.ndarray) -> None:
        if CASE == "influenza":
            draws = [np.exp(z[:, 0]), np.exp(z[:, 1]), 1 / (1 + np.exp(-z[:, 2]))]
        else:
            draws = [z[:, 0], np.exp(z[:, 1]), np.tanh(z[:, 2]), np.exp(z[:, 3])]
        np.savez("result.npz", draws=np.transpose(draws), seconds=self.seconds)


def sample_the_panel(clock: Clock, estimate) -> None:
    """Particle Metropolis within Gibbs (Wiqvist et al., 2021), since neither peer samples a panel.

    `estimate(levels, memory, sd)` gives each series' log likelihood. Each series' level is accepted
    by itself, the state's two parameters by an adaptive random walk, and mu and tau need no filter.
    """
    rng, z, chain = np.random.default_rng(1), PANEL_MEANS.copy(), []
    levels = np.log(DATA.mean(axis=1))
    covariance, step = 0.01 * np.eye(2), 0.3

    def prior(z):
        return -0.5 * np.square((z - PANEL_MEANS) / PANEL_SDS).sum()

    def population(levels, z):
        return -0.5 * np.square((levels - z[0]) / np.exp(z[1])) - z[1]

    def filtered(levels, z):
        return np.array(estimate(levels, np.tanh(z[2]), np.exp(z[3])), float)

    terms = filtered(levels, z)
    while clock.seconds < SECONDS:
        others = levels + step * rng.standard_normal(len(levels))
        new = filtered(others, z)
        ratios = new - terms + population(others, z) - population(levels, z)
        accepted = -rng.exponential(size=len(levels)) < ratios
        levels, terms = np.where(accepted, others, levels), np.where(accepted, new, terms)

        other = z + np.r_[0, 0, rng.multivariate_normal(np.zeros(2), covariance)]
        new = filtered(levels, other)
        if -rng.exponential() < (new - terms).sum() + prior(other) - prior(z):
            z, terms = other, new

        for _ in range(5):
            other = z + np.r_[rng.normal(0, 0.25, 2), 0, 0]
            gain = (population(levels, other) - population(levels, z)).sum()
            z = other if -rng.exponential() < gain + prior(other) - prior(z) else z

        chain.append(z)
        if len(chain) % 50 == 0 and clock.seconds < SECONDS / 2:
            recent = np.array(chain[len(chain) // 4 :])[:, 2:]
            covariance = 2.38**2 / 2 * np.cov(recent.T) + 1e-4 * np.eye(2)
            step *= np.exp(accepted.mean() - 0.4)
    clock.save(np.array(chain[int(WARMUP_SHARE * len(chain)) :]))
