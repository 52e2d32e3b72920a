"""The one family of densities that a network sets, in JAX.

A value lies at one of the point masses, or else follows a density. That has a location and a scale.
Two sinh-arcsinh layers (Jones and Pewsey, 2009) then bend it, for skew and heavy tails, into a
mixture of normals, for several modes. With all of those outputs at zero, it is normal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

BENDS, COMPONENTS = 2, 8
SHAPE = 3 * BENDS + 3 * COMPONENTS  # outputs, after the location and the log scale
NARROW = 0.05  # a cell this much narrower than the noise is its density times its width


class Form(NamedTuple):
    """What is compiled for."""

    cells: bool
    categorical: bool


def log_density(outputs: Any, targets: Any, form: Form) -> Any:
    """``outputs`` are (2 + SHAPE + masses, examples); ``targets`` are low, high and mass."""
    low, high, mass = targets
    if not len(logits := outputs[2 + SHAPE :]):
        return _amount(outputs, low, high, form.cells)
    rest = jnp.full_like(low, -20.0 * form.categorical)
    shares = jax.nn.log_softmax(jnp.vstack([rest, logits]), axis=0)
    own = (shares * (jnp.arange(len(shares))[:, None] == jnp.abs(mass))).sum(axis=0)
    if form.categorical:
        return own
    amount = shares[0] + _amount(outputs, low, high, form.cells)
    return jnp.where(mass == 0, amount, jnp.where(mass < 0, own, jnp.logaddexp(own, amount)))


def _amount(outputs: Any, low: Any, high: Any, cells: bool) -> Any:
    loc, log_scale, shape = outputs[0], outputs[1], outputs[2 : 2 + SHAPE]
    points = jnp.stack([(low + high) / 2, low, high]) if cells else low[None]
    z, log_slope = (points - loc) * jnp.exp(-log_scale), -log_scale
    for skew, tails, shift in shape[: 3 * BENDS].reshape(BENDS, 3, -1):
        power, z = jnp.exp(jnp.tanh(tails)), jnp.clip(z, -1e8, 1e8)
        root, sign = jnp.sqrt(1 + z * z), jnp.where(z < 0, -1, 1)
        grown = jnp.exp(jnp.clip(power * sign * jnp.log(sign * z + root) - skew, -18, 18))
        log_slope += jnp.log((grown[0] + 1 / grown[0]) / (2 * root[0]))
        z = (grown - 1 / grown) / (2 * power) + shift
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


def draw(
    rng: np.random.Generator, outputs: np.ndarray, form: Form
) -> tuple[np.ndarray, np.ndarray]:
    """For each example, which mass it is at, or zero; and a draw from the density."""

    def pick(logits: np.ndarray) -> np.ndarray:
        return (logits + rng.gumbel(size=logits.shape)).argmax(axis=0)

    loc, log_scale, shape = outputs[0], outputs[1], outputs[2 : 2 + SHAPE].astype(float)
    share, centre, log_sd = shape[3 * BENDS :].reshape(3, COMPONENTS, -1)
    own = pick(share), np.arange(len(loc))
    z = rng.normal(centre[own], np.exp(log_sd[own].clip(-8, 3)))
    for skew, tails, shift in shape[: 3 * BENDS].reshape(BENDS, 3, -1)[::-1]:
        power = np.exp(np.tanh(tails))
        z = np.sinh((np.arcsinh((z - shift) * power) + skew) / power)
    rest = np.full(len(loc), -np.inf if form.categorical else 0)
    return pick(np.vstack([rest, outputs[2 + SHAPE :]])), loc + np.exp(log_scale) * z


def first_shape() -> np.ndarray:
    """The components must start apart, or they would stay together."""
    shape = np.zeros(SHAPE)
    shape[-2 * COMPONENTS : -COMPONENTS] = np.linspace(-2.5, 2.5, COMPONENTS)
    shape[-COMPONENTS:] = -1
    return shape
