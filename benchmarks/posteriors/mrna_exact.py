"""The posterior of the mRNA model, by a Gaussian filter and adaptive Metropolis within Gibbs.

The drift and the noise's variance are linear, so an Euler step maps the moments (m, p, Var m, Cov,
Var p) linearly. An observation is taken in by quadrature. NUTS was too slow on this ridge.
"""

import numba
import numpy as np
from scipy import special

STEP = 0.01
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
SHARED = {"log_m0": 5, "log_scale": 1, "log_offset": 3, "log_sigma": -1}  # their priors' means
MU, MU_SD = np.array([-1, -5, 0.5, 0]), np.array([1, 2, 1, 1])
K = np.array([0, 0, 1, 0])  # the place of the rate of translation


@numba.njit(error_model="numpy")
def _euler(delta, gamma, k, h, m, p, var_m, cov, var_p):
    a, b, c = 1 - delta * h, k * h, 1 - gamma * h
    var_p = b * m + gamma * h * p + b * b * var_m + 2 * b * c * cov + c * c * var_p
    return a * m, b * m + c * p, delta * h * m + a * a * var_m, a * (b * var_m + c * cov), var_p


@numba.njit(error_model="numpy")
def filtered(y, every, log_rates, shared):
    """The log likelihood of each cell. ``y`` is (cells, times), seen ``every`` so many hours."""
    m0, scale, offset, sigma = np.exp(shared)
    result, between = np.zeros(len(y)), np.empty((5, 5))
    for i in range(len(y)):
        delta, gamma, k, start = np.exp(log_rates[i])
        for j in range(5):
            state = (1.0 * (j == 0), 1.0 * (j == 1), 1.0 * (j == 2), 1.0 * (j == 3), 1.0 * (j == 4))
            for _ in range(round(every / STEP)):
                state = _euler(delta, gamma, k, STEP, *state)
            between[j, 0], between[j, 1], between[j, 2], between[j, 3], between[j, 4] = state
        first, state = int(start / every), (m0, 0.0, 0.0, 0.0, 0.0)
        whole, rest = divmod((first + 1) * every - start, STEP)
        for step in range(int(whole) + 1):
            state = _euler(delta, gamma, k, STEP if step < whole else rest, *state)
        m, p, var_m, cov, var_p = state
        for j, seen in enumerate(y[i]):
            if j < first:
                result[i] -= ((seen - shared[2]) / sigma) ** 2 / 2
                continue
            # The nodes lie where the prediction and the observation, taken as normal, agree.
            var_p, glow = var_p + 1e-12, np.exp(seen)
            noise = (sigma * glow / scale) ** 2
            gain = var_p / (var_p + noise)
            shift, sd = gain * ((glow - offset) / scale - p), np.sqrt(gain * noise)
            mass, mean, square = 1e-300, 0.0, 0.0
            for n in range(len(NODES)):
                gap = shift + sd * NODES[n]
                error = (seen - np.log(max(scale * (p + gap) + offset, 1e-3))) / sigma
                weight = WEIGHTS[n] * np.exp((NODES[n] ** 2 - error**2 - gap**2 / var_p) / 2)
                mass, mean, square = mass + weight, mean + weight * gap, square + weight * gap**2
            result[i] += np.log(mass * sd / np.sqrt(2 * np.pi * var_p))
            mean, slope = mean / mass, cov / var_p
            var = max(square / mass - mean**2, 0.0)
            a, b, c = m + slope * mean, p + mean, var_m + slope**2 * (var - var_p)
            t, d = between, slope * var
            m, p, var_m = a * t[0, 0], a * t[0, 1] + b * t[1, 1], a * t[0, 2] + c * t[2, 2]
            cov = a * t[0, 3] + c * t[2, 3] + d * t[3, 3]
            var_p = a * t[0, 4] + b * t[1, 4] + c * t[2, 4] + d * t[3, 4] + var * t[4, 4]
    return result - y.shape[1] * np.log(sigma * np.sqrt(2 * np.pi))


def by_particles(rng, y, every, log_rates, shared, count=10_000):
    """The same for one cell, by a bootstrap filter on the Euler steps themselves."""
    (delta, gamma, k, t), (m0, scale, offset, sigma) = np.exp(log_rates), np.exp(shared)
    m, p, total = np.full(count, m0), np.zeros(count), 0.0
    for j, seen in enumerate(y, 1):
        while (h := min(STEP, j * every - t)) > 1e-9:
            decayed, made, lost, t = delta * m * h, k * m * h, gamma * p * h, t + h
            m = np.maximum(rng.normal(m - decayed, np.sqrt(decayed)), 0)
            p = np.maximum(rng.normal(p + made - lost, np.sqrt(made + lost)), 0)
        each = -(((seen - np.log(scale * p + offset)) / sigma) ** 2) / 2
        total += special.logsumexp(each) - np.log(count * sigma * np.sqrt(2 * np.pi))
        kept = np.searchsorted(special.softmax(each).cumsum()[:-1], rng.random(count))
        m, p = m[kept], p[kept]
    return total


def chain(rng, y, every, sweeps=40_000, warmup=8000, thinning=10):
    """The data fix each cell's m₀ × scale × k, so that product is a coordinate in place of k."""
    first = (y > y[:, 0].min() + 0.3).argmax(axis=1)
    own = np.column_stack(
        np.broadcast_arrays(-0.7, -3, y.max(axis=1) - 0.4, np.log((first + 0.5) * every))
    )
    shared = np.array([*rng.normal([5, 1], 0.5), np.median(y[:, 0]), -2])
    mu, tau = own.mean(axis=0), np.ones(4)

    def shift(shared):
        return (shared[0] + shared[1]) * K

    def log_prior(shared):
        return (
            -np.square([shared - [*SHARED.values()], (mu - shift(shared) - MU) / MU_SD]).sum() / 2
        )

    fit = filtered(y, every, own - shift(shared), shared)
    roots, past = np.tile(0.02 * np.eye(4), (len(y) + 1, 1, 1)), []
    for sweep in range(warmup + sweeps):
        steps = 1.1 * (roots @ rng.standard_normal((len(roots), 4, 1)))[..., 0]
        new = own + steps[1:]
        new_fit = filtered(y, every, new - shift(shared), shared)
        gain = new_fit - fit + ((own - mu) ** 2 - (new - mu) ** 2) @ tau / 2
        moves = gain > -rng.standard_exponential(len(y))
        own, fit = np.where(moves[:, None], new, own), np.where(moves, new_fit, fit)

        new = shared + steps[0]
        new_fit = filtered(y, every, own - shift(new), new)
        if (new_fit - fit).sum() + log_prior(new) - log_prior(shared) > -rng.standard_exponential():
            shared, fit = new, new_fit

        precision = MU_SD**-2.0 + len(y) * tau
        mu = rng.normal(
            ((MU + shift(shared)) / MU_SD**2 + own.sum(axis=0) * tau) / precision, precision**-0.5
        )
        tau = rng.gamma(2 + len(y) / 2, 1 / (0.5 + np.square(own - mu).sum(axis=0) / 2))
        past.append(np.vstack([mu, tau, shared, own]))
        if sweep < warmup and sweep % 250 == 249:
            recent = np.array(past[sweep // 2 :])[:, 2:]
            recent -= recent.mean(axis=0)
            spread = np.einsum("ngi,ngj->gij", recent, recent) / len(recent)
            roots = np.linalg.cholesky(spread + 1e-7 * np.eye(4))
    kept = np.array(past[warmup::thinning])
    lift = kept[:, 2, :2].sum(axis=1)[:, None] * K
    draws = {"mu": kept[:, 0] - lift, "tau": kept[:, 1], "log_rates": kept[:, 3:] - lift[:, None]}
    return draws | dict(zip(SHARED, kept[:, 2].T, strict=True))


def posterior(y, every, chains=2):
    found = [chain(np.random.default_rng(seed), y, every) for seed in range(chains)]
    return {name: np.stack([own[name] for own in found]) for name in found[0]}
