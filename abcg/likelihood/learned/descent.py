"""Train a network by maximum likelihood, with stochastic gradients and the optimiser of `soap.py`.

The learning rate rises briefly, and then falls in a line to a floor. The weights of the last steps
are averaged, since the very last would depend mostly on a few batches. Where the examples come
round often, their noise is the larger error, so a high floor and a long average smooth it. Where
they do not, the training's own noise is, and both are small.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.examples import Examples
from abcg.likelihood.learned import mixture
from abcg.likelihood.learned.elementary import Single, single
from abcg.likelihood.learned.mixture import COMPONENTS, SHAPE
from abcg.likelihood.learned.network import KNEE, Baseline, Network, targets_of
from abcg.likelihood.learned.perceptron import Activations, backward, forward
from abcg.likelihood.learned.scale import Scale, squashed
from abcg.likelihood.learned.soap import Soap


@dataclass(frozen=True)
class Descent:
    """A network's size, and the course of its training."""

    width: int = 48  # units in a hidden layer
    depth: int = 3  # hidden layers
    batch: int = 240  # examples in a step; rows of 256 would collide in the processor's cache
    stretch: int = 25  # steps, after which the weights may be averaged and the axes turned
    rate: float = 0.006  # the highest learning rate
    rising_steps: int = 50  # in which the rate rises to that
    falling_share: float = 0.8  # of the steps, over which it would fall to zero
    epochs: tuple[float, float] = (4, 10)  # few and many passes over the examples
    floors: tuple[float, float] = (0.04, 0.3)  # for those: the least rate, over the highest
    averaged: tuple[float, float] = (0.15, 0.5)  # and the share of the steps that is averaged
    # Weight decay stands for a prior, so it falls as the examples grow. Between these pairs of
    # examples and decay it is a line in logarithms. They come from the benchmarks' models.
    decays: tuple[tuple[int, float], ...] = (
        (100, 15),
        (20_000, 0.075),
        (300_000, 0.038),
        (1_500_000, 0.011),
    )
    # The gradients' axes settle, so they are turned ever more rarely. These are pairs of a number
    # of stretches done, and the stretches between turns from then on.
    turns: tuple[tuple[int, int], ...] = ((0, 1), (4, 2), (12, 4), (40, 8))
    most_for_the_first_fit: int = 50_000  # examples


DESCENT = Descent()


def untrained(
    rng: np.random.Generator, scale: Scale, examples: Examples, past: int, seen: int, shaped: bool
) -> Network:
    """Return a network that starts as a linear fit to these examples, with nearly normal noise.

    The last ``past`` features of the context are its memory, and it sees only the first ``seen``.
    """
    of_context = examples.context.any(axis=0) & (np.arange(examples.context.shape[1]) < seen)
    used = np.append(examples.parents.any(axis=0), of_context)
    line, offset, unit = _first_fit(scale, examples, used)
    baseline = Baseline(single(line), single(offset), single(unit), single(used), single(shaped))

    width = DESCENT.width
    fan_in = max(used.sum(), 1)
    first = rng.normal(0, fan_in**-0.5, (len(used) + 1, width))
    middle = [rng.normal(0, width**-0.5, (width + 1, width)) for _ in range(DESCENT.depth - 1)]
    head = np.zeros((width + 1, 2 + SHAPE + past + len(scale.masses)))
    # The components must start apart, or they would stay together.
    log_sds = 2 + SHAPE - COMPONENTS
    head[-1, log_sds - COMPONENTS : log_sds] = np.linspace(-2.5, 2.5, COMPONENTS)
    head[-1, log_sds : 2 + SHAPE] = -1
    for column, mass in enumerate(scale.masses, 2 + SHAPE + past):
        if mass.side and not scale.categorical:
            head[-1, column] = -3  # a mass at a limit starts with little more than its tail
    straight = np.zeros((len(used) + 1, 2 + len(scale.masses)))
    weights = [single(matrix) for matrix in (first, *middle, head, straight)]
    return Network(scale, weights, baseline, past)


def _first_fit(scale: Scale, examples: Examples, used: Array) -> tuple[Array, float, float]:
    """Fit a ridge regression, and return its slopes, its intercept and its residuals' sd."""
    amounts = scale.amounts(examples)
    few = amounts.where(slice(None, None, 1 + len(amounts.y) // DESCENT.most_for_the_first_fit))
    x = squashed(np.hstack([few.parents[few.owner], few.context])[:, used], KNEE)
    y = scale.point(few)
    centred = x - x.mean(axis=0)
    gram = centred.T @ centred + (1 + 1e-4 * len(x)) * np.eye(x.shape[1])
    line = np.zeros(len(used))
    line[used] = np.linalg.solve(gram, centred.T @ y)
    residuals = y - x @ line[used]
    return line, residuals.mean(), max(residuals.std(), 1e-4)


def trained(
    rng: np.random.Generator,
    network: Network,
    examples: Examples,
    steps: int,
    shrinkage: float = 1.0,
) -> Network:
    """Return the network after about so many more ``steps`` on these examples.

    ``shrinkage`` multiplies the decay of its weights.
    """
    count = len(examples.y)
    stretches = max(1, math.ceil(steps / DESCENT.stretch))
    rates, averaged_from = _schedule(stretches, steps * DESCENT.batch / count)
    decay = shrinkage * np.exp(np.interp(np.log(count), *np.log(DESCENT.decays).T))

    perceptron = network.perceptron()
    form = network.form
    inputs = network.inputs(examples)
    targets = targets_of(network.scale(examples, examples.parents))
    optimiser = Soap(perceptron.weights, float(decay))
    room = Activations.of(perceptron, DESCENT.batch)
    outputs = np.zeros((form.outputs, DESCENT.batch), Single)
    by_outputs = np.empty_like(outputs)

    batches = _batches(rng, count)
    last_weights = []
    for stretch in range(stretches):
        turning = _turns_after(stretch)
        recent = []
        for rate, batch in zip(rates[stretch].tolist(), batches, strict=False):
            forward(perceptron, inputs, batch, room, outputs)
            mixture.log_density(outputs, targets.take(batch, axis=1), form, by_outputs)
            backward(perceptron, room, by_outputs, optimiser.gradients)
            optimiser.step(rate)
            if turning:
                recent.append([gradient.copy() for gradient in optimiser.gradients])
        if turning:
            optimiser.turn(recent)
        if stretch + 1 >= averaged_from:
            last_weights.append([matrix.copy() for matrix in perceptron.weights])
    return network.with_weights([np.mean(each, axis=0) for each in zip(*last_weights, strict=True)])


def compile_kernels() -> None:
    """Compile the networks' kernels, or find them in Numba's cache, by one short training."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(DESCENT.batch, 1))
    examples = Examples(x, np.arange(len(x)), x, x, x[:, 0])
    trained(rng, untrained(rng, Scale(), examples, past=0, seen=0, shaped=False), examples, steps=1)


def _schedule(stretches: int, epochs: float) -> tuple[Array, float]:
    """Return the learning rates (stretches, steps), and the stretch at which averaging starts."""
    steps = stretches * DESCENT.stretch
    floor = np.interp(epochs, DESCENT.epochs, DESCENT.floors)
    averaged = np.interp(epochs, DESCENT.epochs, DESCENT.averaged)
    step = np.arange(1, steps + 1)
    falling = np.clip((1 - step / steps) / DESCENT.falling_share, floor, 1)
    rates = DESCENT.rate * np.minimum(step / DESCENT.rising_steps, falling)
    return rates.reshape(stretches, -1), float((1 - averaged) * stretches)


def _turns_after(stretch: int) -> bool:
    between = next(between for start, between in reversed(DESCENT.turns) if stretch >= start)
    return stretch % between == 0


def _batches(rng: np.random.Generator, count: int) -> Iterator[Array]:
    """Yield each example once before any comes again, which is less noisy than random draws."""
    order = np.empty(0, int)
    while True:
        while len(order) < DESCENT.batch:
            order = np.append(order, rng.permutation(count))
        yield order[: DESCENT.batch]
        order = order[DESCENT.batch :]
