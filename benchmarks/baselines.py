"""The paper's samplers in plain, vectorised NumPy: what a careful user would write without abcg.

Each simulates a whole table, for all groups, in one array operation, computes only the summary
that the step needs, and returns the number of simulations that it spent.
"""

import numpy as np

OCTILES = np.linspace(0, 1, 9)


def closest(candidates: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The best row of a table, for each group if `distance` is (table, groups)."""
    best = np.argmin(np.where(np.isnan(distance), np.inf, distance), axis=0)
    return candidates[best] if distance.ndim == 1 else candidates[best, np.arange(len(best))]


def ma2_series(rng, beta: np.ndarray, sigma: np.ndarray, length: int) -> np.ndarray:
    """(..., 3) and (...) to (..., length)."""
    first = beta[..., :1] - beta[..., 1:2]
    second = 2 * (beta[..., :1] + beta[..., 1:2]) - 1
    y = rng.standard_normal((*np.broadcast_shapes(beta.shape[:-1], sigma.shape), length + 2))
    y *= sigma[..., None]
    return y[..., 2:] + first * y[..., 1:-1] + second * y[..., :-2]


def autocorrelations(x: np.ndarray) -> np.ndarray:
    x = x - x.mean(axis=-1, keepdims=True)
    lagged = [np.vecdot(x[..., lag:], x[..., :-lag]) for lag in (1, 2)]
    return np.stack(lagged, axis=-1) / np.vecdot(x, x)[..., None]


def thinned_variance(x: np.ndarray) -> np.ndarray:
    return x[..., 2::3].var(axis=-1)


@np.errstate(all="ignore")  # The priors' tails overflow; such a candidate is never the closest.
def ma2_gibbs(rng, data: np.ndarray, iterations: int, tables: dict[str, int]) -> int:
    """The hierarchical MA(2) model as the paper prints it. `data` is (series, length)."""
    series, length = data.shape
    correlations, variance = autocorrelations(data), thinned_variance(data)
    alpha, varsigma, sigma = np.ones(3), np.ones(2), np.ones(series)

    def dirichlet(concentration, table):
        gamma = rng.standard_gamma(concentration, (table, series, 3))
        return gamma / gamma.sum(axis=-1, keepdims=True)

    def innovation_sd(shape, scale, table):
        return np.sqrt(scale / rng.standard_gamma(shape, (table, series)))

    def scale_summary(sd):
        return np.stack([np.log(sd**2).sum(axis=-1), (sd**-2).sum(axis=-1)], axis=-1)

    for _ in range(iterations):
        table = dirichlet(alpha, tables["beta"])
        gap = autocorrelations(ma2_series(rng, table, sigma, length)) - correlations
        beta = closest(table, np.vecdot(gap, gap))

        table = innovation_sd(*varsigma, tables["sigma"])
        gap = thinned_variance(ma2_series(rng, beta, table, length)) - variance
        sigma = closest(table, np.abs(gap))

        table = rng.exponential(size=(tables["alpha"], 3))
        gap = np.log(dirichlet(table[:, None], len(table))).sum(axis=1) - np.log(beta).sum(axis=0)
        alpha = closest(table, np.vecdot(gap, gap))

        table = np.abs(rng.standard_cauchy((tables["varsigma"], 2)))
        gap = scale_summary(innovation_sd(table[:, :1], table[:, 1:], len(table)))
        gap -= scale_summary(sigma)
        varsigma = closest(table, np.vecdot(gap, gap))
    return iterations * series * (tables["beta"] + tables["sigma"])


def heat_solve(theta: np.ndarray) -> np.ndarray:
    """(table, 20) to the noise-free (table, 10, 20), by NumPy's batched dense algebra.

    Each matrix is inverted once and applied nine times, which is faster than nine calls of
    `numpy.linalg.solve`.
    """
    table, nodes = theta.shape
    here = np.arange(nodes)
    before = here - 1
    beside = 1 / (6 * nodes * 0.1)
    mass = np.diag(np.full(nodes, 2 * beside))
    mass[here, before] = mass[before, here] = beside

    system = np.tile(mass, (table, 1, 1))
    system[:, here, here] += theta + np.roll(theta, -1, axis=1)
    system[:, here, before] -= theta
    system[:, before, here] -= theta
    step = np.linalg.inv(system) @ mass

    y = np.empty((table, 10, nodes))
    y[:, 0] = np.tile([1, 5, 10, 14, 7], nodes // 5)
    for time in range(1, 10):
        y[:, time] = (step @ y[:, time - 1, :, None])[..., 0]
    return y


def heat_gibbs(rng, data: np.ndarray, iterations: int, table_size: int) -> int:
    """The heat equation; noise is drawn only for the four nodes that a step looks at."""
    nodes = data.shape[1]
    theta = rng.random(nodes)
    for _ in range(iterations):
        for m in range(nodes):
            table = np.tile(theta, (table_size, 1))
            table[:, m] = rng.random(table_size)
            window = np.arange(m - 2, m + 2) % nodes
            gap = heat_solve(table)[..., window] - data[:, window]
            gap += 0.1 * rng.standard_normal(gap.shape)
            theta = closest(table, np.abs(gap).sum(axis=(1, 2)))
    return iterations * nodes * table_size


def gk_octiles(rng, size: tuple[int, ...], mu, B, g, k) -> np.ndarray:
    """Simulate (table, groups, observations) and return (9, table, groups)."""
    z = rng.standard_normal(size)
    x = mu + B * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z
    return np.quantile(x, OCTILES, axis=-1)


def gk_gibbs(rng, data: np.ndarray, iterations: int, tables: dict[str, int]) -> int:
    """The hierarchical g-and-k model with B, g and k unknown. `data` is (groups, observations)."""
    groups = len(data)
    target = np.quantile(data, OCTILES, axis=-1)[:, None]
    alpha, shared = data.mean(), {"B": 0.5, "g": 0.5, "k": 0.5}
    for _ in range(iterations):
        table = rng.normal(alpha, 1, (tables["mu"], groups))
        octiles = gk_octiles(rng, (len(table), *data.shape), table[..., None], **shared)
        mu = closest(table, np.abs(octiles - target).sum(axis=0))

        for name in shared:
            table = rng.random(tables[name])
            varied = shared | {name: table[:, None, None]}
            octiles = gk_octiles(rng, (len(table), *data.shape), mu[:, None], **varied)
            shared[name] = closest(table, np.abs(octiles - target).sum(axis=(0, 2)))

        table = rng.uniform(-10, 10, tables["alpha"])
        means = rng.normal(table[:, None], 1, (len(table), groups)).mean(axis=1)
        alpha = closest(table, np.abs(means - mu.mean()))
    return iterations * groups * sum(tables[name] for name in ("mu", *shared))
