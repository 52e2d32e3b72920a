"""The general kind of conditional density: a small network. This is the only module with JAX.

The network gives a location and a scale for the response. With ``shaped``, it also bends the
noise by two sinh-arcsinh layers, for skew and heavy tails, into a mixture of normals, for several
modes. The location has a straight path from the features, and the network sets the slopes on the
past, as an autoregression would need.

Every array has one of a few fixed shapes, so that little is compiled.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from abcg.graph.node import Array
from abcg.likelihood.features import Examples
from abcg.likelihood.linear import LogDensity
from abcg.likelihood.scale import Scale, squashed

WIDTH, DEPTH, BENDS, COMPONENTS = 48, 3, 2, 4
OUTPUTS = 2 + 3 * BENDS + 3 * COMPONENTS
KNEE = 4.0  # features are squashed beyond this many sds
BATCH, STRETCH = 256, 25  # examples in a step, and steps in one compiled call
RATE, DECAY, MOMENTUM, FORGETTING = 0.006, 5000.0, 0.95, 0.99
CHUNKS = (128, 1024)  # numbers of examples that are evaluated at once
NARROW = 0.05  # a cell this much narrower than the noise is its density times its width

# One thread, so that the bits do not depend on the number of cores. JAX's own settings stay.
# Higher levels of optimisation take longer to compile, and run no faster.
_OPTIONS = {"xla_cpu_multi_thread_eigen": False, "xla_backend_optimization_level": 1}
_jit = partial(jax.jit, compiler_options=_OPTIONS)
Weights = list[Any]


class Baseline(NamedTuple):
    """What is fixed before training: a first linear fit, and which parts are in use."""

    line: Array  # (features,)
    offset: Array
    unit: Array
    used: Array  # (features,)
    shaped: Array


def _affine(x: Any, weights: Any) -> Any:
    return jnp.matmul(x, weights[:-1], precision="highest") + weights[-1]


def _log_density(weights: Weights, baseline: Baseline, x: Any, ends: Any, cells: bool) -> Any:
    """``x`` is (examples, features), with the past last; ``ends`` is (examples, 2)."""
    *layers, head, straight = weights
    hidden = x = x * baseline.used
    for layer in layers:
        hidden = jax.nn.silu(_affine(hidden, layer))
    out, line = _affine(hidden, head), _affine(x, straight)
    remembered = x[:, x.shape[1] - (out.shape[1] - OUTPUTS) :]
    loc = line[:, 0] + out[:, 0] + 0.3 * (out[:, OUTPUTS:] * remembered).sum(axis=1)
    loc = baseline.offset + (x * baseline.line).sum(axis=1) + baseline.unit * loc
    log_scale = jnp.log(baseline.unit) + jnp.clip(line[:, 1] + out[:, 1], -12, 8)
    low, high = ends.T
    points = jnp.stack([(low + high) / 2, low, high]) if cells else low[None]
    z, log_slope = (points - loc) * jnp.exp(-log_scale), -log_scale

    shape = baseline.shaped * 0.5 * out[:, 2:OUTPUTS].T
    for skew, tails, shift in shape[: 3 * BENDS].reshape(BENDS, 3, -1):
        tails, z = jnp.tanh(tails), jnp.clip(z, -1e8, 1e8)
        inner = jnp.clip(jnp.exp(tails) * jnp.arcsinh(z) - skew, -18, 18)
        grown = jnp.exp(inner)
        log_slope += jnp.log((grown[0] + 1 / grown[0]) / 2) - 0.5 * jnp.log1p(z[0] ** 2)
        z = (grown - 1 / grown) / 2 * jnp.exp(-tails) + shift
    share, centre, log_sd = shape[3 * BENDS :].reshape(3, COMPONENTS, -1)
    log_sd = jnp.clip(log_sd, -8, 3)
    z = (z[:, None] - centre) * jnp.exp(-log_sd)
    each = log_slope - log_sd - 0.5 * (z[0] ** 2 + np.float32(np.log(2 * np.pi)))
    if cells:
        a, b = jnp.where(z[1] + z[2] > 0, z[1:], -z[:0:-1])  # into the upper tail
        mass = (jax.lax.erfc(a * 0.5**0.5) - jax.lax.erfc(b * 0.5**0.5)) / 2
        tail = -0.5 * a**2 - jnp.log(jnp.maximum(a, 1) * 2.5066)
        wide = jnp.where(mass > 1e-20, jnp.log(jnp.maximum(mass, 1e-20)), tail)
        narrow = each + jnp.log(jnp.where(high > low, high - low, 1))
        each = jnp.where(b - a > NARROW, wide, narrow)
    return jax.nn.logsumexp(each + jax.nn.log_softmax(share, axis=0), axis=0)


_evaluate = _jit(_log_density, static_argnames="cells")
_CLIP, _ADAM = optax.clip_by_global_norm(2.0), optax.scale_by_adam(MOMENTUM, FORGETTING)


@partial(_jit, static_argnames="cells")
def _stretch(
    state: Any, axes: Any, baseline: Baseline, batches: Any, decay: Any, cells: bool
) -> Any:
    """Some steps of Adam, along the principal ``axes`` of each layer's gradients."""

    def loss(weights: Weights, x: Any, ends: Any) -> Any:
        each = -_log_density(weights, baseline, x, ends, cells)
        # One wild simulation must not steer the step.
        return jnp.where(each > 50, 50 + 50 * jnp.log(jnp.maximum(each, 50) / 50), each).mean()

    def step(state: Any, batch: Any) -> Any:
        (weights, adam), (x, ends, rate) = state, batch
        slopes = [jnp.nan_to_num(g, posinf=0, neginf=0) for g in jax.grad(loss)(weights, x, ends)]
        slopes, _ = _CLIP.update(slopes, optax.EmptyState())
        turned = [left.T @ g @ right for g, (left, right) in zip(slopes, axes, strict=True)]
        moves, adam = _ADAM.update(turned, adam)
        moves = [left @ m @ right.T for m, (left, right) in zip(moves, axes, strict=True)]
        # The biases and the straight path are left free.
        pulls = [decay * w.at[-1].set(0) for w in weights[:-1]] + [0]
        weights = [w - rate * (m + p) for w, m, p in zip(weights, moves, pulls, strict=True)]
        return (weights, adam), slopes

    return jax.lax.scan(step, state, batches)


@contextmanager
def _usual_settings() -> Iterator[None]:
    """JAX's defaults, in this thread and for the while. The user may have chosen strict ones."""
    with (
        jax.default_device(jax.devices("cpu")[0]),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


@dataclass(frozen=True, eq=False)
class Network:
    scale: Scale
    weights: Weights
    baseline: Baseline
    cost = 12.0

    @_usual_settings()
    def bind(self, examples: Examples) -> LogDensity:
        low, high, log_slope = self.scale(examples.y)
        ends, context = (
            _single(np.column_stack([low, high])),
            _single(squashed(examples.context, KNEE)),
        )
        weights, baseline = jax.device_put((self.weights, self.baseline), jax.devices("cpu")[0])
        cells = self.scale.has_cells
        count, split = len(ends), len(baseline.line) - context.shape[1]

        @_usual_settings()
        def log_density(parents: Array) -> Array:
            total = len(parents) * count
            # Large chunks for the bulk, and small ones for a rest that would not half fill one.
            small, large = CHUNKS
            bulk = (total + large // 2 - 1) // large * large
            edges = [*range(0, bulk, large), *range(bulk, max(total, bulk) + small, small)]
            padded = edges[-1]
            x, y = (
                np.zeros((padded, len(baseline.line)), np.float32),
                np.zeros((padded, 2), np.float32),
            )
            filled = x[:total].reshape(len(parents), count, x.shape[1])
            filled[..., :split] = _single(squashed(parents, KNEE))[:, examples.owner]
            filled[..., split:], y[:total].reshape(len(parents), count, 2)[:] = context, ends
            parts = [
                _evaluate(weights, baseline, x[a:b], y[a:b], cells) for a, b in pairwise(edges)
            ]
            return np.concatenate([*parts, []])[:total].reshape(len(parents), count) + log_slope

        return log_density

    def __str__(self) -> str:
        past = self.weights[-2].shape[1] - OUTPUTS
        parts = ["memory"] * bool(self.baseline.used[len(self.baseline.used) - past :].any())
        parts += ["a learned shape"] * bool(self.baseline.shaped)
        return "a network" + " with " * bool(parts) + " and ".join(parts)


def train(
    rng: np.random.Generator,
    scale: Scale,
    examples: Examples,
    past: int,
    remembers: bool,
    shaped: bool,
    steps: int,
) -> Network:
    """Maximise the likelihood of the examples, whose last ``past`` features are their memory.

    The optimiser is SOAP (Vyas et al., 2024): Adam in the eigenvectors of the gradients' second
    moments, which on networks this small needs several times fewer steps than Adam itself.
    """
    x = np.hstack(
        [_single(squashed(a, KNEE)) for a in (examples.parents[examples.owner], examples.context)]
    )
    ends = _single(np.column_stack(scale(examples.y)[:2]))
    used = x.any(axis=0) & (remembers | (np.arange(x.shape[1]) < x.shape[1] - past))
    x *= used
    baseline, weights = (
        _first_fit(x, scale.point(examples.y), used, shaped),
        _initial(rng, used, past),
    )
    moments = [[np.zeros((n, n)) for n in w.shape] for w in weights]
    axes = [[_single(np.eye(n)) for n in w.shape] for w in weights]
    # Decay stands for a prior on the weights, so it matters less as the examples grow.
    decay = np.float32(DECAY / len(x))
    steps = -(-steps // STRETCH) * STRETCH
    done = np.arange(1, steps + 1) / steps
    rates = _single(RATE * np.minimum(np.minimum(done * steps / 50, 1), (1 - done) / 0.8))
    with _usual_settings():
        zeros = [np.zeros_like(w) for w in weights]
        adam = optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros)
        for start in range(0, steps, STRETCH):
            some = rng.integers(len(x), size=(STRETCH, BATCH))
            batches = (x[some], ends[some], rates[start : start + STRETCH])
            result = _stretch((weights, adam), axes, baseline, batches, decay, scale.has_cells)
            (weights, adam), slopes = jax.device_get(result)
            if start < 8 * STRETCH or start % (2 * STRETCH) == 0:
                adam, axes = _turned(adam, axes, moments, slopes)
    return Network(scale, weights, baseline)


def _turned(adam: Any, axes: list[Any], moments: list[Any], slopes: Weights) -> tuple[Any, list]:
    """Update the second moments in place, and carry Adam's state over to their new axes."""
    means, squares, new = [], [], []
    for layer, g in enumerate(slopes):
        sides = (g.swapaxes(1, 2).reshape(-1, g.shape[1]), g.reshape(-1, g.shape[2]))
        moments[layer] = [0.6 * m + s.T @ s for m, s in zip(moments[layer], sides, strict=True)]
        new.append([_single(np.linalg.eigh(moment)[1]) for moment in moments[layer]])
        left, right = (now.T @ before for now, before in zip(new[-1], axes[layer], strict=True))
        means.append(left @ adam.mu[layer] @ right.T)
        squares.append(left**2 @ adam.nu[layer] @ (right**2).T)
    return adam._replace(mu=means, nu=squares), new


def _first_fit(x: Array, y: Array, used: Array, shaped: bool) -> Baseline:
    stride = 1 + len(x) // 50_000
    x, y = x[::stride].astype(float), y[::stride]
    centred = x - x.mean(axis=0)
    gram = centred.T @ centred + (1 + 1e-4 * len(x)) * np.eye(x.shape[1])
    line = np.linalg.solve(gram, centred.T @ y)
    rest = y - x @ line
    return Baseline(*map(_single, (line, rest.mean(), max(rest.std(), 1e-4), used, shaped)))


def _initial(rng: np.random.Generator, used: Array, past: int) -> Weights:
    """A network that starts as the first fit with normal noise."""
    sizes = [len(used), *[WIDTH] * (DEPTH - 1)]
    layers = [rng.normal(0, n**-0.5, (n + 1, WIDTH)) for n in sizes]
    layers[0][:-1] *= used[:, None] * (len(used) / max(used.sum(), 1)) ** 0.5
    head = np.zeros((WIDTH + 1, OUTPUTS + past))
    # The components must start apart, or they would stay together.
    head[-1, OUTPUTS - 2 * COMPONENTS : OUTPUTS - COMPONENTS] = np.linspace(-1, 1, COMPONENTS)
    return [_single(w) for w in (*layers, head, np.zeros((len(used) + 1, 2)))]


def _single(array: Any) -> Array:
    return np.asarray(array, np.float32)
