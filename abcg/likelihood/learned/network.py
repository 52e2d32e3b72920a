"""The general kind of conditional density: a small network sets the family of `mixture.py`.

The location has a straight path from the features, and the network sets the slopes on the past, as
an autoregression would need. Every array has one of a few fixed shapes, so that little is compiled.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlib.xla_client import make_cpu_client

from abcg.graph.node import Array
from abcg.likelihood.examples import Examples, LogDensity
from abcg.likelihood.learned import mixture
from abcg.likelihood.learned.mixture import SHAPE, Form
from abcg.likelihood.learned.scale import Scale, squashed
from abcg.likelihood.learned.threads import side_by_side

KNEE = 4.0  # features are squashed beyond this many sds
CHUNKS = (128, 1024)  # numbers of examples that are evaluated at once
SHARED_OUT = 2048  # examples, from which a second thread is worth its start
# The time for one row of features and for one value, over that for a normal regression.
ROW_COST, VALUE_COST = 8.0, 4.0

# One thread, so that the bits do not depend on the number of cores. JAX's own settings stay.
# Higher levels of optimisation take longer to compile, and run no faster.
_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
}
jit = partial(jax.jit, compiler_options=_OPTIONS)
# Networks run on a client of their own. The user's settings may leave JAX no CPU back end, as
# JAX_PLATFORMS=cuda does, and asking JAX for one would also start the others, and claim a GPU.
_CLIENT: Any = make_cpu_client()
_CPU = _CLIENT.devices()[0]
Weights = list[Any]


class Baseline(NamedTuple):
    """What is fixed before training: a first linear fit, and which parts are in use."""

    line: Array  # (features,)
    offset: Array
    unit: Array
    used: Array  # (features,)
    shaped: Array


def outputs(weights: Weights, baseline: Baseline, x: Any, past: int) -> Any:
    """From ``x`` (examples, features), with the past last, to (examples, the family's numbers)."""

    def affine(x: Any, weights: Any) -> Any:
        return jnp.matmul(x, weights[:-1], precision="highest") + weights[-1]

    *layers, head, straight = weights
    hidden = x
    for layer in layers:
        hidden = jax.nn.silu(affine(hidden, layer))
    out, line = affine(hidden, head), affine(x, straight)
    slopes, logits = out[:, 2 + SHAPE :][:, :past], out[:, 2 + SHAPE + past :] + line[:, 2:]
    loc = line[:, 0] + out[:, 0] + 0.3 * (slopes * x[:, x.shape[1] - past :]).sum(axis=1)
    loc = baseline.offset + (x * baseline.line).sum(axis=1) + baseline.unit * loc
    log_scale = jnp.log(baseline.unit) + jnp.clip(line[:, 1] + out[:, 1], -12, 8)
    return jnp.column_stack([loc, log_scale, baseline.shaped * 0.5 * out[:, 2 : 2 + SHAPE], logits])


_outputs = jit(outputs, static_argnames="past")
_log_density = jit(lambda out, at, form: mixture.log_density(out.T, at.T, form), static_argnums=2)


@partial(jit, static_argnames=("past", "form"))
def _both(weights: Weights, baseline: Baseline, x: Any, at: Any, past: int, form: Form) -> Any:
    """Nearly twice as fast as one after the other."""
    return mixture.log_density(outputs(weights, baseline, x, past).T, at.T, form)


@contextmanager
def usual_settings() -> Iterator[None]:
    """JAX's defaults, in this thread and for the while. The user may have chosen strict ones."""
    with (
        jax.default_device(_CPU),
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
    past: int  # the last so many features

    @property
    def form(self) -> Form:
        return Form(self.scale.has_cells, self.scale.categorical)

    def cost(self, examples: Examples) -> float:
        rows, _ = self._distinct(examples)
        return ROW_COST * len(rows) + VALUE_COST * len(examples.y) * (not self.scale.categorical)

    @usual_settings()
    def bind(self, examples: Examples) -> LogDensity:
        """Rows of one owner that the network cannot tell apart pass through it once."""
        rows, row = self._distinct(examples)
        owner, context = examples.owner[rows], self._context(examples)[rows]
        intervals, form, value = self.scale.bind(examples), self.form, np.arange(len(row))
        values = value
        if len(rows) < len(row) and self.scale.is_discrete and not self.scale.moves:
            values, value = _distinct(
                np.column_stack([row, examples.y, examples.numbers[:, self._limits]])
            )
        arrays = jax.device_put((self.weights, self.baseline), _CPU)
        trunk, head = partial(_outputs, *arrays, past=self.past), lambda *a: _log_density(*a, form)
        split = len(self.baseline.used) - context.shape[1]

        both, used = partial(_both, *arrays, past=self.past, form=form), self.baseline.used[:split]
        moving = self.scale.moves and not examples.parents.size

        def targets(parents: Array) -> tuple[Array, Array]:
            low, high, log_slope, mass = intervals(parents)
            at = np.stack(np.broadcast_arrays(low, high, mass), axis=-1, dtype=np.float32)
            return at.take(values, axis=-2), log_slope

        fixed = None if moving or not len(row) else targets(examples.parents)

        def log_density(parents: Array) -> Array:
            at, log_slope = fixed or targets(parents)
            at = np.broadcast_to(at, (len(parents), len(values), 3))
            x = np.empty((len(parents), len(rows), len(self.baseline.used)), np.float32)
            x[..., :split] = (squashed(single(parents), KNEE) * used).take(owner, axis=1)
            x[..., split:] = context
            if len(rows) == len(row):
                each = _in_chunks(both, x, at)
            else:
                each = _in_chunks(head, _in_chunks(trunk, x)[:, row[values]], at)
            return (each if values is value else each.take(value, axis=1)) + log_slope

        return log_density if len(row) else lambda parents: np.empty((len(parents), 0))

    @usual_settings()
    def draw(self, rng: np.random.Generator, examples: Examples) -> Array:
        parents = squashed(examples.parents, KNEE) * self.baseline.used[: examples.parents.shape[1]]
        x = np.hstack([single(parents)[examples.owner], self._context(examples)])
        trunk = partial(_outputs, self.weights, self.baseline, past=self.past)
        which, place = mixture.draw(rng, _in_chunks(trunk, x[None])[0].T, self.form)
        y = self.scale.values(place, examples)
        for index, mass in enumerate(self.scale.masses, 1):
            at = mass(examples.numbers)
            y = np.where((which == index) & np.isfinite(at), at, y)
        return y

    @property
    def _limits(self) -> Any:
        """The numbers that say more of a value than its row's features may."""
        plain = not self.scale.bounds and all(
            np.ndim(m.value) == 0 and m.column is None for m in self.scale.masses
        )
        return slice(0 if plain else None)

    def _context(self, examples: Examples) -> Array:
        used = self.baseline.used[len(self.baseline.used) - examples.context.shape[1] :]
        return single(squashed(examples.context, KNEE) * used + 0.0)

    def _distinct(self, examples: Examples) -> tuple[Array, Array]:
        every = np.arange(len(examples.y))
        if not len(every) or (examples.parents.size and self.remembers):
            return every, every
        rows, row = _distinct(np.column_stack([single(examples.owner), self._context(examples)]))
        return (rows, row) if len(rows) < 0.8 * len(every) else (every, every)

    @property
    def remembers(self) -> bool:
        return bool(self.baseline.used[len(self.baseline.used) - self.past :].any())

    def __str__(self) -> str:
        scale, parts = self.scale, ["memory"] * self.remembers
        if not scale.categorical:
            parts += ["a learned shape"] * bool(self.baseline.shaped)
            parts += ["point masses"] * bool(scale.masses and not scale.is_discrete)
            parts += ["a moving bound" if scale.moves else "a bound"] * bool(scale.bounds)
        return "a network" + " with " * bool(parts) + " and ".join(parts)


def _distinct(table: Array) -> tuple[Array, Array]:
    """The first of each kind of row, and the kind of each."""
    table = np.ascontiguousarray(table)
    whole = table.view(np.dtype((np.void, table.strides[0])))[:, 0]
    return np.unique(whole, return_index=True, return_inverse=True)[1:]


def _in_chunks(function: Callable[..., Any], *arrays: Array) -> Array:
    """Apply it to arrays (draws, examples, columns): in large chunks, and small ones for a rest."""
    lead, (small, large) = arrays[0].shape[:2], CHUNKS
    total, flat = lead[0] * lead[1], [a.reshape(-1, a.shape[-1]) for a in arrays]

    @usual_settings()
    def share(start: int, stop: int) -> list[Array]:
        found = []
        while (left := stop - start) > 0:
            size = large if left > 3 * small else small
            parts = [a[start : start + size] for a in flat]
            if short := size - len(parts[0]):
                parts = [np.concatenate([a, np.zeros((short, a.shape[1]), a.dtype)]) for a in parts]
            found.append(function(*parts))
            start += size
        return [np.asarray(own) for own in found]

    middle = round(total / 2 / large) * large * (total >= SHARED_OUT)
    shares = [partial(share, *ends) for ends in ((0, middle), (middle, total)) if ends[1]]
    result = np.concatenate([part for own in side_by_side(shares) for part in own])
    return result[:total].reshape(*lead, *result.shape[1:])


def single(array: Any) -> Array:
    return np.asarray(array, np.float32)
