"""The two models in particles: its adaptive PMMH for the influenza, and its filter for the panel.

A filter's time is nearly all Python's, so it gets more particles than its variance alone would ask.
Densities are written out, since those of scipy.stats would take most of the time.
"""

import numpy as np
import particles
import protocol
from particles import distributions, mcmc
from protocol import BOYS, DATA
from scipy import special

PARTICLES = {"influenza": 100, "panel": 600}[protocol.CASE]
WARMUP = 400
rng = np.random.default_rng(1)


class Influenza(particles.FeynmanKac):
    def __init__(self, ssm, data):
        super().__init__(len(data))
        self.beta, self.gamma, self.rho = (
            np.exp(ssm["a"]),
            np.exp(ssm["b"]),
            special.expit(ssm["c"]),
        )

    def M0(self, N):
        return self.M(0, np.tile([BOYS - 1, 1], (N, 1)))

    def M(self, t, xp):
        susceptible, ill = xp.T
        recovery = -np.expm1(-self.gamma / 6)
        for _ in range(6):
            caught = rng.binomial(susceptible, -np.expm1(-self.beta / BOYS / 6 * ill))
            susceptible, ill = susceptible - caught, ill + caught - rng.binomial(ill, recovery)
        return np.column_stack([susceptible, ill])

    def logG(self, t, xp, x):
        mean = self.rho * x[:, 1] + 0.1
        return DATA[t] * np.log(mean) - (20 + DATA[t]) * np.log(20 + mean)


class Counts(particles.FeynmanKac):
    def __init__(self, y, level, memory, sd):
        super().__init__(len(y))
        self.y, self.level, self.memory, self.sd = y, level, memory, sd

    def M0(self, N):
        return rng.standard_normal(N)

    def M(self, t, xp):
        return self.memory * xp + np.sqrt(1 - self.memory**2) * rng.standard_normal(len(xp))

    def logG(self, t, xp, x):
        log_mean = self.level + self.sd * x
        return self.y[t] * log_mean - np.exp(log_mean)


def estimate(levels, memory, sd):
    terms = []
    for y, level in zip(DATA, levels, strict=True):
        smc = particles.SMC(fk=Counts(y, level, memory, sd), N=PARTICLES, collect="off")
        smc.run()
        terms.append(smc.logLt)
    return terms


def influenza(clock):
    pairs = zip("abc", protocol.INFLUENZA_MEANS, protocol.INFLUENZA_SDS, strict=True)
    prior = distributions.StructDist({n: distributions.Normal(mean, sd) for n, mean, sd in pairs})
    start = np.array([tuple(protocol.INFLUENZA_MEANS)], prior.dtype)
    options = {"ssm_cls": dict, "fk_cls": Influenza, "prior": prior, "data": DATA, "Nx": PARTICLES}
    guess = np.diag(protocol.INFLUENZA_SDS**2) / 25
    pilot = mcmc.PMMH(niter=WARMUP, theta0=start, rw_cov=guess, **options)
    pilot.run()
    # Its adaptation forgets quickly, so the kept chain has the pilot's covariance, held fixed.
    covariance = 2.38**2 / 3 * np.cov(pilot.arr[WARMUP // 4 :].T)
    start = pilot.chain.theta[-1:].copy()
    chain = mcmc.PMMH(niter=10**6, theta0=start, adaptive=False, rw_cov=covariance, **options)
    chain.step0()
    count = 1
    while clock.seconds < protocol.SECONDS:
        chain.step(count)
        count += 1
    clock.save(chain.arr[:count])


if __name__ == "__main__":
    np.random.seed(1)  # noqa: NPY002 (particles uses the global generator)
    if protocol.CASE == "influenza":
        influenza(protocol.Clock())
    else:
        protocol.sample_the_panel(protocol.Clock(), estimate)
