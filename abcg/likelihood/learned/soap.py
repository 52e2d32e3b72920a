"""Train a network by maximum likelihood.

The optimiser is SOAP (Vyas et al., 2024): Adam in the eigenvectors of the gradients' second
moments, which on networks this small needs several times fewer steps than Adam itself.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from abcg.graph.node import Array
from abcg.likelihood.examples import Examples
from abcg.likelihood.learned import mixture
from abcg.likelihood.learned.mixture import SHAPE, Form
from abcg.likelihood.learned.network import (
    KNEE,
    Baseline,
    Network,
    Weights,
    jit,
    outputs,
    single,
    usual_settings,
)
from abcg.likelihood.learned.scale import Scale, squashed

WIDTH, DEPTH = 48, 3
BATCH, STRETCH = 256, 25  # examples in a step, and steps in one compiled call
RATE, MOMENTUM, FORGETTING = 0.006, 0.95, 0.99
# Weight decay stands for a prior, so it falls as the examples grow. Between these (examples, decay)
# it is a line in logarithms; they are from the ten models of the benchmark, and the case studies.
DECAY = np.log([(100, 15), (20_000, 0.075), (300_000, 0.038), (1_500_000, 0.011)])
# The rate falls to a floor, and the weights of the last share of the steps are averaged: the last
# weights alone would depend mostly on the last few batches. Where the examples come round often,
# their noise is the larger error, and a high floor smooths it. Else the training's own noise is.
EPOCHS, FLOORS, AVERAGED = (4, 10), (0.04, 0.3), (0.15, 0.5)
_CLIP, _ADAM = optax.clip_by_global_norm(2.0), optax.scale_by_adam(MOMENTUM, FORGETTING)


@partial(jit, static_argnames=("past", "form"))
def _stretch(
    state: Any, axes: Any, baseline: Baseline, batches: Any, decay: Any, past: int, form: Form
) -> Any:
    """Some steps of Adam, along the principal ``axes`` of each layer's gradients."""

    def loss(weights: Weights, x: Any, targets: Any) -> Any:
        each = -mixture.log_density(outputs(weights, baseline, x, past).T, targets.T, form)
        # One wild simulation must not steer the step.
        return jnp.where(each > 50, 50 + 50 * jnp.log(jnp.maximum(each, 50) / 50), each).mean()

    def step(state: Any, batch: Any) -> Any:
        (weights, adam), (x, at, rate) = state, batch
        slopes = [jnp.nan_to_num(g, posinf=0, neginf=0) for g in jax.grad(loss)(weights, x, at)]
        slopes, _ = _CLIP.update(slopes, optax.EmptyState())
        turned = [left.T @ g @ right for g, (left, right) in zip(slopes, axes, strict=True)]
        moves, adam = _ADAM.update(turned, adam)
        moves = [left @ m @ right.T for m, (left, right) in zip(moves, axes, strict=True)]
        # The biases and the straight path are left free.
        pulls = [decay * w.at[-1].set(0) for w in weights[:-1]] + [0]
        weights = [w - rate * (m + p) for w, m, p in zip(weights, moves, pulls, strict=True)]
        return (weights, adam), slopes

    return jax.lax.scan(step, state, batches)


def train(
    rng: np.random.Generator,
    scale: Scale,
    examples: Examples,
    past: int,
    seen: int,
    shaped: bool,
    steps: int,
    shrinkage: float,
) -> Network:
    """The last ``past`` features of the context are its memory, and only the first are ``seen``."""
    parents = single(squashed(examples.parents, KNEE))
    x = np.hstack([parents[examples.owner], single(squashed(examples.context, KNEE))])
    low, high, _, mass = scale(examples, examples.parents)
    targets = single(np.column_stack([low, high, mass]))
    used = x.any(axis=0) & (np.arange(x.shape[1]) < parents.shape[1] + seen)
    x *= used
    amounts = (mass == 0) | scale.is_discrete | (mass != 0).all()
    baseline = _first_fit(x, scale.point(examples), amounts, used, shaped)
    weights, form = _initial(rng, used, past, scale), Form(scale.has_cells, scale.categorical)
    moments = [[np.zeros((n, n)) for n in w.shape] for w in weights]
    axes = [[single(np.eye(n)) for n in w.shape] for w in weights]
    decay = np.float32(shrinkage * np.exp(np.interp(np.log(len(x)), *DECAY.T)))
    steps = -(-steps // STRETCH) * STRETCH
    done = np.arange(1, steps + 1) / steps
    floor, averaged = (np.interp(steps * BATCH / len(x), EPOCHS, own) for own in (FLOORS, AVERAGED))
    rates = single(RATE * np.minimum(done * steps / 50, np.clip((1 - done) / 0.8, floor, 1)))
    last = []
    with usual_settings():
        zeros = [np.zeros_like(w) for w in weights]
        adam = optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros)
        for start, some in zip(range(0, steps, STRETCH), _batches(rng, len(x)), strict=False):
            batches = (x.take(some, 0), targets.take(some, 0), rates[start : start + STRETCH])
            result = _stretch((weights, adam), axes, baseline, batches, decay, past, form)
            (weights, adam), slopes = result
            if start < 8 * STRETCH or start % (STRETCH * (2 if start < 1000 else 6)) == 0:
                adam, axes, slopes = jax.device_get((adam, axes, slopes))
                adam, axes = _turned(adam, axes, moments, slopes)
                axes = jax.device_put(axes)
            if start + STRETCH >= (1 - averaged) * steps:
                last.append(jax.device_get(weights))
    return Network(scale, [np.mean(own, axis=0) for own in zip(*last, strict=True)], baseline, past)


def _batches(rng: np.random.Generator, count: int) -> Iterator[Array]:
    """Each example once before any comes again, which leaves less noise than drawing at random."""
    order = np.empty(0, int)
    while True:
        while len(order) < STRETCH * BATCH:
            order = np.append(order, rng.permutation(count))
        some, order = np.split(order, [STRETCH * BATCH])
        yield some.reshape(STRETCH, BATCH)


def _turned(adam: Any, axes: list[Any], moments: list[Any], slopes: Weights) -> tuple[Any, list]:
    """Update the second moments in place, and carry Adam's state over to their new axes."""
    means, squares, new = [], [], []
    for layer, g in enumerate(slopes):
        sides = (g.swapaxes(1, 2).reshape(-1, g.shape[1]), g.reshape(-1, g.shape[2]))
        moments[layer] = [0.6 * m + s.T @ s for m, s in zip(moments[layer], sides, strict=True)]
        new.append([single(np.linalg.eigh(moment)[1]) for moment in moments[layer]])
        left, right = (now.T @ before for now, before in zip(new[-1], axes[layer], strict=True))
        means.append(left @ adam.mu[layer] @ right.T)
        squares.append(left**2 @ adam.nu[layer] @ (right**2).T)
    return adam._replace(mu=means, nu=squares), new


def _first_fit(x: Array, y: Array, amounts: Array, used: Array, shaped: bool) -> Baseline:
    some = np.flatnonzero(amounts)[:: 1 + amounts.sum() // 50_000]
    x, y = x[some].astype(float), y[some]
    centred = x - x.mean(axis=0)
    gram = centred.T @ centred + (1 + 1e-4 * len(x)) * np.eye(x.shape[1])
    line = np.linalg.solve(gram, centred.T @ y)
    rest = y - x @ line
    return Baseline(*map(single, (line, rest.mean(), max(rest.std(), 1e-4), used, shaped)))


def _initial(rng: np.random.Generator, used: Array, past: int, scale: Scale) -> Weights:
    """A network that starts as the first fit with normal noise."""
    sizes, masses = [len(used), *[WIDTH] * (DEPTH - 1)], len(scale.masses)
    layers = [rng.normal(0, n**-0.5, (n + 1, WIDTH)) for n in sizes]
    layers[0][:-1] *= used[:, None] * (len(used) / max(used.sum(), 1)) ** 0.5
    head = np.zeros((WIDTH + 1, 2 + SHAPE + past + masses))
    head[-1, 2 : 2 + SHAPE] = mixture.first_shape()
    # A mass at a limit starts with little more than its tail.
    head[-1, head.shape[1] - masses :] = [
        -3 * abs(m.side) * (not scale.categorical) for m in scale.masses
    ]
    return [single(w) for w in (*layers, head, np.zeros((len(used) + 1, 2 + masses)))]
