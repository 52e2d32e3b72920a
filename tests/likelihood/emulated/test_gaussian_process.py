import numpy as np
from scipy import optimize

from abcg.likelihood.emulated import gaussian_process as gp


def points(count, seed):
    x = np.random.default_rng(seed).normal(size=(count, 3))
    y = np.column_stack([np.sin(x[:, 0]) * x[:, 1], np.exp(x[:, 0] / 2)])
    return gp.Points(x, y, np.abs(x[:, 0]))


def test_the_slope_of_the_marginal_likelihood_is_right():
    training = points(30, 0)

    def loss(logs):
        return gp._marginal_loss(gp.Covariance(*np.split(np.exp(logs), [3])), training)

    at = np.array([0.3, 0.8, 1.5, -5, -4])
    numerical = optimize.approx_fprime(at, lambda logs: loss(logs)[0], 1e-6)
    np.testing.assert_allclose(loss(at)[1], numerical, rtol=1e-3)


def test_a_few_centres_give_a_smooth_function_and_an_idle_input_is_found():
    training, fresh = points(200, 0), points(50, 1)
    kernel = gp.fit_kernel([training], None, 60)
    centres, weights = gp.regress(kernel, training, 60)
    assert len(centres) <= 60 and kernel.lengths[2] > 50 * kernel.lengths[0]
    found = gp.correlation(fresh.x / kernel.lengths, centres) @ weights
    assert np.median(np.abs(found - fresh.y)) < 1e-3
