"""Each compiled kernel against a plain NumPy version of the same thing."""

import numpy as np
import pytest
from scipy import stats

from abcg.graph import distances
from abcg.graph.streams import generator
from abcg.models import arithmetic, draws, gk, gk_kernel, heat, ma2, ma2_kernel, ma2_scripts
from abcg.models.boxing import boxed
from abcg.models.draws import dirichlet, normals
from abcg.models.normal import bulk_mean
from abcg.models.normal_kernel import noise_means

THETA = [
    *(0.7543740135, 0.4924927489, 0.6960668999, 0.6353256113, 0.5189776772, 0.0439311250),
    *(0.3174562373, 0.4521930572, 0.6808836150, 0.5748584443, 0.1353280602, 0.1143711742),
    *(0.252031299, 0.2166931028, 0.0001339563, 0.7680274749, 0.0338563418, 0.9298740495),
    *(0.0814381025, 0.6435299462),
]


def test_bulk_normals_are_normal_independent_and_reach_the_tails():
    z = normals(generator(1), 4_000_001)
    edges = np.r_[-np.inf, -4.2, -3.8, np.linspace(-3.5, 3.5, 701), 3.8, 4.2, np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * len(z)
    assert stats.chisquare(np.histogram(z, edges)[0], expected).pvalue > 0.001
    assert stats.chisquare(np.histogram(1.01 * z, edges)[0], expected).pvalue < 1e-6
    half = len(z) // 2 + 1
    for lag in (1, 2, 2 * draws.STREAMS, half):  # a word, two streams, one stream, a radius
        for power in (z, z**2):
            assert abs(np.corrcoef(power[lag:], power[:-lag])[0, 1]) < 4 / np.sqrt(half)


def test_bulk_normals_are_box_muller_to_single_precision():
    bits = generator(1).bit_generator.random_raw(100_000).view(np.int32)
    bits[:4], bits[100_000:100_002] = (0, -(2**31), 2**31 - 1, -1), (2**31 - 1, -(2**31))
    radius, angle = np.split(bits.astype(np.int64), 2)
    radius = np.sqrt(-2 * np.log((radius % 2**31 + 0.5) / 2**31)) * np.where(radius < 0, -1, 1)
    plain = (radius * [np.cos(np.pi * angle / 2**32), np.sin(np.pi * angle / 2**32)]).ravel()
    draws._box_muller(bits)
    found = bits.view(np.float32)
    np.testing.assert_allclose(found, plain, atol=3e-5)  # a radius near zero is the coarsest
    assert np.quantile(np.abs(found - plain), 0.99) < 1e-6


def test_each_stream_is_numpys_sfc64():
    streams = draws.new_streams(generator(1))
    states = [np.r_[state, streams[-1]] for state in streams[:-1].reshape(3, -1).T]
    words = np.concatenate([draws._bits(streams, 10 * draws.STREAMS) for _ in range(2)])
    for state, drawn in zip(states, words.view(np.uint64).reshape(10, -1).T, strict=True):
        source = np.random.SFC64()
        source.state = source.state | {"state": {"state": state}}
        np.testing.assert_array_equal(drawn, source.random_raw(10))


def test_exp_and_log_have_twelve_digits():
    x = np.r_[-np.geomspace(1e-6, 700, 500), np.geomspace(1e-6, 700, 500), 1e4, np.inf, np.nan]
    with np.errstate(over="ignore"):
        np.testing.assert_allclose([arithmetic.exp(each) for each in x], np.exp(x), rtol=1e-12)
    x = 1 + np.geomspace(1e-9, 1e300, 2000)
    np.testing.assert_allclose([arithmetic.log(each) for each in x], np.log(x), rtol=1e-12)


def test_normal_means():
    plain = generator(1).standard_normal((5, 3, 7)).mean(axis=-1)
    np.testing.assert_allclose(noise_means(boxed(generator(1)), 5, 3, 7), plain)


@pytest.mark.parametrize("count", [1, 10])
def test_normal_means_in_bulk_are_normal_about_their_groups(count):
    mu = np.array([-3.0, 0, 50]).reshape(1, 3, 1)
    means = bulk_mean(sigma=2).simulate(generator(1), (20_001, 3, count), mu)
    z = (means - mu[..., 0]) * np.sqrt(count) / 2
    assert stats.kstest(z, "norm").pvalue.min() > 0.001
    assert np.abs(np.corrcoef(z.T) - np.eye(3)).max() < 4 / np.sqrt(len(z))


@pytest.mark.parametrize("length", [6, 7, 8, 100, 207])
@pytest.mark.parametrize("raw", [False, True])
def test_ma2_summaries_overflow_included(length, raw):
    rows, groups, rng = 30, 5, generator(0)
    beta, sigma = rng.dirichlet([1, 1, 1], (rows, groups)), rng.lognormal(0, 5, (rows, groups, 1))
    sigma[0, :, 0] = 0, 1e-200, 1e200, np.inf, np.nan
    found = ma2_kernel.summarise(generator(1), (rows, groups, length), beta, sigma, raw)

    streams, stride = draws.new_streams(generator(1)), ma2_kernel.LANES * (length + 2)
    at_once = max(ma2_kernel.DRAWS_AT_ONCE // length // ma2_kernel.LANES, 1) * ma2_kernel.LANES
    counts = np.diff([*range(0, rows * groups, at_once), rows * groups]) * (length + 2)
    flat = np.concatenate([draws.next_normals(streams, count) for count in counts])
    lanes = [flat[i : i + stride].reshape(length + 2, -1).T for i in range(0, len(flat), stride)]
    with np.errstate(all="ignore"):
        y, mu = sigma * np.vstack(lanes).reshape(rows, groups, -1), ma2.coefficients(beta)
        x = y[..., 2:] + mu[..., :1] * y[..., 1:-1] + mu[..., 1:] * y[..., :-2]
        plain = (ma2_scripts if raw else ma2).statistics(x)
    finite = np.isfinite(plain)
    assert not finite[0, 2:].any()
    np.testing.assert_array_equal(np.isfinite(found), finite)
    np.testing.assert_allclose(found[finite], plain[finite], rtol=1e-7)


def test_ma2_parameters_follow_their_series_across_chunks():
    sigma = np.array([1.0, 10, 100]).reshape(1, 3, 1)
    found = ma2_kernel.summarise(
        generator(1), (200, 3, 900), np.full((1, 1, 3), 0.25), sigma, False
    )
    np.testing.assert_allclose(found[..., 2] / sigma[..., 0] ** 2, 1, atol=0.45)  # white noise


@pytest.mark.parametrize("alpha", [(0.2, 0.7, 3.0), (1.0, 1.0, 40.0)])
def test_dirichlet_has_beta_margins(alpha):
    drawn = dirichlet(generator(1), 10_000, 5, np.array([[alpha]])).reshape(-1, 3)
    for k, a in enumerate(alpha):
        assert stats.kstest(drawn[:, k], stats.beta(a, sum(alpha) - a).cdf).pvalue > 0.001


def test_dirichlet_shapes_follow_their_rows_across_chunks():
    alpha = generator(0).uniform(300, 3000, (900, 1, 3))
    drawn = dirichlet(generator(1), 900, 7, alpha)
    np.testing.assert_allclose(
        drawn, (alpha / alpha.sum(-1, keepdims=True)).repeat(7, 1), atol=0.08
    )


def test_dirichlet_survives_tiny_and_undefined_shapes():
    alpha = np.array([[[1e-9, 1e-8, 1e-7]], [[np.nan, 1, 1]]])
    drawn = dirichlet(generator(1), 2, 100, alpha)
    assert np.isfinite(np.log(drawn[0])).all()
    np.testing.assert_allclose(drawn[0].sum(axis=-1), 1)
    assert np.isnan(drawn[1]).all()


@pytest.mark.parametrize("count", [1, 2, 3, 9, 20, 33, 200])
def test_gk_octiles_overflow_included(count):
    mu, B, g, k = generator(0).random((4, 2100))
    B[0], k[1], g[2:5] = np.inf, np.nan, (1e4, -1e4, 0)
    rng, stride = generator(1), gk_kernel.DRAWS_AT_ONCE // count
    chunks = [normals(rng, min(stride, 2100 - start) * count) for start in range(0, 2100, stride)]
    step = gk_kernel.LANES * count
    lanes = [c[i : i + step].reshape(count, -1).T for c in chunks for i in range(0, len(c), step)]
    z = np.concatenate(lanes, dtype=float)
    with np.errstate(all="ignore"):
        found = gk_kernel.simulate_octiles(generator(1), count, mu, B, g, k, 0.8)
        plain = gk.octiles(gk.quantile(z, *(p[:, None] for p in (mu, B, g, k))))
    np.testing.assert_allclose(found[2:], plain[2:], atol=1e-9)
    assert not np.isfinite(found[:2]).any()


def test_gk_simulator_matches_its_quantile_function():
    model = gk.gk(np.zeros((1, 50_000)), B=0.7, g=0.9, k=0.4)
    (x,) = model.simulate(seed=1, fixed={"mu": [2.0]})["x"]
    p = np.array([0.01, 0.2, 0.5, 0.8, 0.99])
    z = stats.norm.ppf(p)
    skew = (1 - np.exp(-0.9 * z)) / (1 + np.exp(-0.9 * z))
    below = (x[:, None] < 2 + 0.7 * (1 + 0.8 * skew) * (1 + z**2) ** 0.4 * z).mean(axis=0)
    assert (np.abs(below - p) < 4 * np.sqrt(p * (1 - p) / len(x))).all()


def test_heat_matches_the_check_values_and_keeps_its_total():
    y = heat.solve(THETA)
    np.testing.assert_allclose(y[-1, :4], [7.639875, 7.661639, 7.665432, 7.657535], atol=1e-6)
    np.testing.assert_allclose(y.sum(axis=1), y[0].sum())


def test_heat_matches_a_dense_solve_overflow_included():
    theta = generator(0).random((150, 20))
    theta[0, 3], theta[1], theta[2] = np.inf, 1e-3, 1
    before = np.roll(np.eye(20), -1, axis=1)
    mass, step = (2 * np.eye(20) + before + before.T) / 12, np.eye(20) - before
    found = heat.solve(theta)
    assert not np.isfinite(found[0, 1:]).any()
    for conductivity, y in zip(theta[1:], found[1:], strict=True):
        system = mass + step.T @ np.diag(conductivity) @ step
        np.testing.assert_allclose(y[1:].T, np.linalg.solve(system, mass @ y[:-1].T))


@pytest.mark.parametrize("count", [1, 2, 3, 40])
def test_distances_overflow_included(count):
    simulated = generator(0).normal(size=(6, 3, count))
    simulated[1, :, -1] = np.nan, np.inf, 1e200
    for target in (simulated[:1], simulated[::-1]):
        for distance, order in ((distances.l1, 1), (distances.euclidean, 2)):
            with np.errstate(all="ignore"):
                plain = np.linalg.norm(simulated - target, order, axis=-1)
            np.testing.assert_allclose(distance(simulated, target), plain)
    with pytest.raises(ValueError, match="differ in shape"):
        distances.l1(simulated, simulated[:2])


def test_the_heat_distance_is_that_of_whole_simulations():
    rng, theta = generator(1), np.tile(THETA, (3001, 1))
    summary = heat.distance_from(heat.solve(THETA) + rng.normal(0, heat.NOISE, (10, 20)))
    fused = summary.simulate(rng, (3001, 10, 20), theta)
    for sd, agrees in ((heat.NOISE, True), (1.02 * heat.NOISE, False)):
        plain = summary.statistic(rng.normal(heat.solve(theta), sd))
        assert (stats.ks_2samp(fused, plain).pvalue > 0.001) == agrees
