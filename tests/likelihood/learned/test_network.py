"""The compiled parts of a network, each held to plain NumPy and SciPy."""

import threading

import numba
import numpy as np
import pytest
from scipy import special, stats

from abcg.likelihood.examples import Examples
from abcg.likelihood.learned import descent, elementary, mixture
from abcg.likelihood.learned.masses import Mass
from abcg.likelihood.learned.network import targets_of
from abcg.likelihood.learned.perceptron import Activations, backward, forward
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.learned.scale_choice import categories
from abcg.likelihood.learned.threads import side_by_side

COUNT, PAST = 48, 2
# A scale, and what turns real numbers into values on it.
SCALES = {
    "real": (Scale(), lambda y: y),
    "counts": (Scale(step=0.5), lambda y: np.round(2 * y) / 2),
    "censored": (Scale(masses=[Mass(-0.5, side=-1)]), lambda y: np.maximum(y, -0.5)),
    "zeros": (Scale(masses=[Mass(0.0)]), lambda y: y * (np.abs(y) > 0.5)),
    "categories": (
        categories(np.arange(3), Scale(step=1)),
        lambda y: np.digitize(y, [-1, 1]) * 1.0,
    ),
}


def random_network(name, shaped):
    rng = np.random.default_rng(0)
    scale, values = SCALES[name]
    context = rng.normal(size=(COUNT, 5))
    context[:, 1] = 0  # a feature that the network leaves out
    y = values(rng.normal(size=COUNT))
    examples = Examples(rng.normal(size=(12, 2)), np.arange(COUNT) // 4, context, context[:, :0], y)
    network = descent.untrained(rng, scale, examples, PAST, 5, shaped)
    weights = [w + 0.05 * rng.normal(size=w.shape) for w in network.perceptron().weights]
    return network.with_weights(weights), examples


def reference(network, weights, examples):
    """The log densities in double precision, from weights in the stored layout."""
    line, offset, unit, used, shaped = network.baseline
    x = np.hstack([examples.parents[examples.owner], examples.context]) * used
    *layers, head, straight = weights
    hidden = x
    for layer in layers:
        hidden = hidden @ layer[:-1] + layer[-1]
        hidden = hidden * special.expit(hidden)
    out = (hidden @ head[:-1] + head[-1]).T
    direct = (x @ straight[:-1] + straight[-1]).T
    shape, slopes, logits = np.split(out[2:], [mixture.SHAPE, mixture.SHAPE + PAST])
    memory = 0.3 * (slopes * x[:, -PAST:].T).sum(axis=0)
    location = offset + x @ line + unit * (out[0] + direct[0] + memory)
    sd = unit * np.exp(out[1] + direct[1])
    bends, components = np.split(0.5 * shaped * shape, [3 * mixture.BENDS])
    share, centre, log_sd = components.reshape(3, mixture.COMPONENTS, -1)

    def cdf(y):
        z = (y - location) / sd
        for skew, tails, shift in bends.reshape(mixture.BENDS, 3, -1):
            power = np.exp(np.tanh(tails))
            z = np.sinh(power * np.arcsinh(z) - skew) / power + shift
        return (special.softmax(share, 0) * stats.norm.cdf(z, centre, np.exp(log_sd))).sum(axis=0)

    low, high, _, mass = network.scale(examples, examples.parents)
    density = (cdf(low + 1e-4) - cdf(low - 1e-4)) / 2e-4
    amount = np.where(high > low, cdf(high) - cdf(low), density)
    rest = np.full(COUNT, -np.inf if network.scale.categorical else 0)
    shares = special.softmax(np.vstack([rest, logits + direct[2:]]), axis=0)
    at_mass = shares[np.abs(mass), np.arange(COUNT)] * (mass != 0)
    return np.log(at_mass + shares[0] * amount * (mass >= 0))


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize("name", SCALES)
def test_the_density_and_its_gradient_are_those_of_the_formulas(name, shaped):
    network, examples = random_network(name, shaped)
    found = network.bind(examples)(examples.parents[None])[0]
    np.testing.assert_allclose(found, reference(network, network.weights, examples), atol=1e-3)

    perceptron = network.perceptron()
    room = Activations.of(perceptron, COUNT)
    outputs, by_outputs = np.zeros((2, network.form.outputs, COUNT), np.float32)
    gradients = tuple(np.empty_like(matrix) for matrix in perceptron.weights)
    forward(perceptron, network.inputs(examples), np.arange(COUNT), room, outputs)
    targets = targets_of(network.scale(examples, examples.parents))
    mixture.log_density(outputs, targets, network.form, by_outputs)
    backward(perceptron, room, by_outputs, gradients)

    rng = np.random.default_rng(1)
    stored = network.with_weights(list(gradients)).weights
    in_use = network.with_weights([np.ones_like(matrix) for matrix in gradients]).weights
    for index, gradient in enumerate(stored):
        step = 1e-4 * rng.normal(size=gradient.shape) * in_use[index]
        losses = []
        for sign in (1, -1):
            weights = [matrix.astype(float) for matrix in network.weights]
            weights[index] += sign * step
            losses.append(-reference(network, weights, examples).mean())
        expected = (losses[0] - losses[1]) / 2
        assert (gradient * step).sum() == pytest.approx(expected, rel=0.01, abs=2e-7)


@pytest.mark.parametrize("name", ["real", "counts"])
def test_many_draws_and_repeated_rows_are_scored_as_one_at_a_time(name):
    network, simulated = random_network(name, shaped=True)
    context = simulated.context[2 * (np.arange(COUNT) // 2)]
    table = Examples(np.empty(0), simulated.owner, context, simulated.numbers, simulated.y)
    parents = np.random.default_rng(2).normal(size=(70, 12, 2))
    alone = [network.bind(table.where([row]))(parents)[:, 0] for row in range(COUNT)]
    np.testing.assert_allclose(network.bind(table)(parents), np.transpose(alone), atol=1e-5)


def test_training_finds_a_curve_and_a_skewed_noise():
    rng = np.random.default_rng(0)
    parents = rng.uniform(-2, 2, (4000, 1))
    noise = stats.gumbel_r(scale=0.3)
    y = np.sin(2 * parents[:, 0]) + noise.rvs(len(parents), rng)
    nothing = np.empty((len(y), 0))
    examples = Examples(parents, np.arange(len(y)), nothing, nothing, y)
    training, fresh = examples.where(slice(3000)), examples.where(slice(3000, None))
    network = descent.untrained(rng, Scale(), training, 0, 0, shaped=True)
    network = descent.trained(rng, network, training, steps=600)
    true = noise.logpdf(y - np.sin(2 * parents[:, 0]))[3000:]
    # A normal noise about the true curve would lose 0.09 nats.
    assert (true - network.bind(fresh)(parents[None])[0]).mean() < 0.03


@pytest.mark.slow
def test_the_elementary_functions_are_precise():
    @numba.njit
    def apply(x):
        return elementary.exp(x), elementary.log(abs(x)), elementary.upper_tail(x)

    x = np.linspace(-11, 11, 500, dtype=np.float32)
    exact = x.astype(float)
    exp, log, tail = np.transpose([apply(each) for each in x])
    np.testing.assert_allclose(exp, np.exp(exact), rtol=1e-6)
    np.testing.assert_allclose(log, np.log(np.abs(exact)), atol=1e-6)
    np.testing.assert_allclose(tail, special.ndtr(-exact), rtol=1e-5)
    assert np.isnan(apply(np.float32(np.nan))).all()


def test_tasks_may_nest_and_an_error_reaches_the_caller(monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr("abcg.likelihood.learned.threads._helpers", lambda process: (pool, 1))
        both_started = threading.Barrier(2, timeout=60)

        def outer():
            both_started.wait()
            return side_by_side([lambda: 1, lambda: 2])

        assert side_by_side([outer, outer]) == [[1, 2], [1, 2]]
        with pytest.raises(ZeroDivisionError):
            side_by_side([lambda: 1, lambda: 1 / 0])
