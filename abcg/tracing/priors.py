"""Each parameter's prior, as free coordinates z with a density. The user need write neither.

A parameter with no parents is sampled through its *noise*: z is what its function draws, on the
scale of a standard normal, so any support is kept. One with parents needs its own density, or
they could not move while it is held. That is the one declared, or else is read off a trace of
the function, or found by solving for the noise that gives the value.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy import special

from abcg.errors import Unsuitable
from abcg.graph import structure
from abcg.graph.node import Array, Node, Values, flat
from abcg.graph.simulator import Simulator
from abcg.tracing.noise import Dirichlet, Gamma, Untraceable
from abcg.tracing.trace import Trace, same
from abcg.tracing.transforms import AnyLink, Integer, Link, link_of

QUANTILES = 100_000  # draws that stand in for a prior which cannot be traced
NEWTON_STEPS, LONGEST_STEP, NUDGE, SOLVED = 25, 2.0, 1e-5, 1e-6  # in sds of the noise
AGREEING = 0.9  # the share of draws whose noise must be found again; the rest underflow

# The log density of values (rows, groups, components), given the parents: (rows, groups).
Density = Callable[[Array, Values], Array]


class Prior(Protocol):
    """Coordinates z are (rows, groups, width)."""

    centred: bool  # whether the value depends on z alone, and not on the parents

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array: ...

    def value(self, z: Array, values: Values) -> Array: ...

    def log_density(self, z: Array, values: Values) -> Array: ...


class NonCentred:
    centred = False

    def __init__(self, value: Callable[[Array, Values], Array], groups: int, width: int) -> None:
        self.value, self.shape = value, (groups, width)

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        return rng.standard_normal((rows, *self.shape))

    def log_density(self, z: Array, values: Values) -> Array:
        return -0.5 * np.square(z).sum(axis=-1)


class Centred:
    centred = True

    def __init__(self, simulator: Simulator, node: Node, link: AnyLink, density: Density) -> None:
        self.simulator, self.node, self.link, self.density = simulator, node, link, density

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        z = self.link.coordinates(flat(self.simulator.draw(self.node, rng, rows, values)))
        return z + rng.uniform(-0.5, 0.5, z.shape) if isinstance(self.link, Integer) else z

    def value(self, z: Array, values: Values) -> Array:
        return self.link.value(z).reshape(*z.shape[:2], *self.node.shape)

    def log_density(self, z: Array, values: Values) -> Array:
        return self.density(self.link.value(z), values) + self.link.log_jacobian(z)


def find_prior(rng: np.random.Generator, simulator: Simulator, node: Node, prior: Values) -> Prior:
    """``prior`` holds some hundreds of draws of every parameter."""
    above = structure.sources(simulator.nodes, node.parents)
    root = all(simulator.nodes[name].kind != "parameter" for name in above)
    groups, draws = simulator.count(node.plate), flat(prior[node.name])
    try:
        trace = Trace(rng, simulator, node, prior)
    except Untraceable:
        trace = None
    by_noise = trace and NonCentred(trace.value, groups, trace.width)
    if trace and by_noise and root and trace.width == draws.shape[-1] and node.plate is None:
        return by_noise
    density: Density | None = partial(_declared, simulator, node)
    if not node.log_density:
        density = _of_one_call(rng, trace, prior) if trace else None
    if density:
        link = link_of(draws, lambda value: bool(np.isfinite(density(value, prior)).any()))
        return Centred(simulator, node, link, density)
    if trace and not root and (solved := _by_solving(rng, trace, prior)):
        return Centred(simulator, node, solved.link, solved)
    if by_noise:
        return by_noise
    if root and not node.inputs and not node.shape:
        many = simulator.draw(node, rng, -(-QUANTILES // groups), prior).ravel()
        return NonCentred(partial(_quantile, np.sort(many[np.isfinite(many)])), groups, 1)
    raise Unsuitable(
        f"the density of '{node.name}' cannot be worked out from its function",
        "give that parameter a log_density=",
    )


def _declared(simulator: Simulator, node: Node, value: Array, values: Values) -> Array:
    own = value.reshape(*value.shape[:2], *node.shape)
    return simulator.log_density(node, values | {node.name: own})


def _quantile(ordered: Array, z: Array, values: Values) -> Array:
    return ordered[
        (special.ndtr(np.nan_to_num(z[..., 0])) * (len(ordered) - 1)).round().astype(int)
    ]


def _of_one_call(rng: np.random.Generator, trace: Trace, prior: Values) -> Density | None:
    """If the function returns one call's result as it is, or gammas divided by their sum."""
    rows, node = len(prior[trace.node.name]), trace.node
    if trace.loops or len(trace.calls or ()) != 1 or trace.width != math.prod(node.shape):
        return None
    noise = rng.standard_normal((rows, *trace.batch.size, *node.shape))
    drawn = trace.value(noise.reshape(rows, trace.groups, -1), prior).reshape(noise.shape)
    called = trace.distribution(rows, prior)
    shares = isinstance(called, Gamma) and bool(node.shape)
    for normalised in (False, True) if shares else (False,):
        try:
            if same((Dirichlet(called.shape) if normalised else called).at(noise), drawn):
                return partial(_called, trace, normalised)
        except ValueError:  # the call had its axes in another order
            break
    return None


def _called(trace: Trace, normalised: bool, value: Array, values: Values) -> Array:
    called = trace.distribution(len(value), values)
    own = value.reshape(len(value), *trace.batch.size, *trace.node.shape)
    each = (Dirichlet(called.shape) if normalised else called).log_density(own)
    return each.reshape(*value.shape[:2], -1).sum(axis=-1)


class _Solved:
    """The density of the noise that gives a value, times the Jacobian; by Newton's method."""

    def __init__(self, trace: Trace, link: AnyLink, affine: bool) -> None:
        self.trace, self.link, self.affine = trace, link, affine

    def __call__(self, value: Array, values: Values) -> Array:
        z = self.link.coordinates(value)
        noise, log_slope = self.solve(z, values)
        return -0.5 * np.square(noise).sum(axis=-1) - log_slope - self.link.log_jacobian(z)

    def solve(self, z: Array, values: Values) -> tuple[Array, Array]:
        """The noise, NaN where there is none, and the log determinant of dz / dnoise."""
        rows, groups, width = z.shape
        nudge = 1.0 if self.affine else NUDGE
        nudges = nudge * np.eye(width + 1, width, -1)[:, None, None]
        tiled = repeated(values, width + 1, rows)
        noise = np.zeros(z.shape)
        for _ in range(NEWTON_STEPS):
            drawn = self.trace.value((noise + nudges).reshape(-1, groups, width), tiled)
            at = self.link.coordinates(flat(drawn)).reshape(width + 1, *z.shape)
            slopes = np.moveaxis(at[1:] - at[0], 0, -1) / nudge
            size = slopes[..., 0, 0] if width == 1 else np.linalg.det(slopes)
            sound = np.isfinite(size) & (size != 0)
            slopes = np.where(sound[..., None, None], slopes, np.eye(width))
            gap = np.where(sound[..., None], z - at[0], np.nan)[..., None]
            step = (gap / slopes if width == 1 else np.linalg.solve(slopes, gap))[..., 0]
            if self.affine:
                return step, np.log(np.abs(size))
            noise += step.clip(-LONGEST_STEP, LONGEST_STEP)
            if not (np.abs(step) > SOLVED).any():
                break
        return np.where(np.abs(step) > SOLVED, np.nan, noise), np.log(np.abs(size))


def _by_solving(rng: np.random.Generator, trace: Trace, prior: Values) -> _Solved | None:
    """The simplest way of solving that finds the noise of the function's draws again."""
    noise = rng.standard_normal((len(prior[trace.node.name]), trace.groups, trace.width))
    drawn = flat(trace.value(noise, prior))
    link = link_of(np.concatenate([drawn, flat(trace.value(4 * noise, prior))]))
    if isinstance(link, Integer) or link.coordinates(drawn).shape != noise.shape:
        return None
    never = np.zeros(trace.width, bool)
    ways = [(link, True), (link, False)]
    if isinstance(link, Link):
        ways = [(Link(never, never), True), (Link(link.positive | link.unit, never), True), *ways]
    for way in ways:
        solved = _Solved(trace, *way)
        z = solved.link.coordinates(drawn)
        error = np.abs(solved.solve(z, prior)[0] - noise).max(axis=-1)
        # Under a vague prior many draws overflow, or lose all their digits. They say nothing.
        telling = (np.abs(z) < (1e12 if way is ways[0] else 25)).all(axis=-1)
        if telling.any() and np.mean(error[telling] < 1e-3) > (0.999 if way[1] else AGREEING):
            return solved
    return None


def repeated(values: Values, times: int, rows: int) -> Values:
    """The ``rows`` of each value, ``times`` over. Known values, of one row, stay as they are."""
    return {n: np.concatenate([v] * times) if len(v) == rows > 1 else v for n, v in values.items()}
