"""A parameter's function, run on chosen noise; and the density that follows from it."""

import math
import threading
from typing import Any

import numpy as np
from scipy import special, stats

from abcg.errors import AbcgError
from abcg.graph.node import Array, Node, Values, call
from abcg.graph.simulator import Simulator
from abcg.tracing.noise import Call, Noise, Untraceable

FINDING_ROWS = 13  # a number that no axis of a parameter is likely to share
DIFFERENT = 1e-7  # the p-value below which traced draws are not the function's own
_THREAD = threading.local()  # a generator is slow to make, so each thread keeps one


class Trace:
    """Raises ``Untraceable`` unless noise reproduces the function's own draws.

    ``prior`` holds draws of every parameter, which are what the trace is confirmed against.
    """

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, prior: Values
    ) -> None:
        self.simulator, self.node, self.batch = simulator, node, simulator.batches[node.name][0]
        self.groups = simulator.count(node.plate)
        self.calls: list[Call] | None = None
        self.loops = not node.vectorized
        few = {n: v if len(v) == 1 else v[:FINDING_ROWS] for n, v in prior.items()}
        untouched = _generator().bit_generator.state["state"]["state"].copy()
        try:
            self._run(FINDING_ROWS, None, few)
            self.calls = _generator().calls
            self.width = sum(math.prod(c.before + c.after) for c in self.calls)
            self.folded = np.zeros(self.width, bool)
            noise = rng.standard_normal((FINDING_ROWS, self.groups, self.width))
            drawn = self._run(FINDING_ROWS, noise, few)
            if self.loops:  # most functions of one draw work on arrays too, and far quicker
                self.loops = False
                self.loops = not same(self.value(noise, few), drawn)
            self._confirm(rng, prior)
        except (AbcgError, ValueError) as error:
            raise Untraceable from error
        if (_generator().bit_generator.state["state"]["state"] != untouched).any():
            raise Untraceable  # it used a method that the noise does not serve
        # After abs(), a noise and its opposite give one value, and only the positive is used.
        mirrors = 1 - 2 * np.eye(self.width)
        self.folded = np.array([same(self.value(noise * m, few), drawn) for m in mirrors], bool)

    def value(self, noise: Array, values: Values) -> Array:
        """(rows, groups, *shape), from noise (rows, groups, width). NaN if the function fails."""
        if self.folded.any():
            noise = np.where(self.folded, -special.ndtri(special.ndtr(-noise) / 2), noise)
        try:
            return self._run(len(noise), noise, values)
        except (AbcgError, ValueError):
            return np.full((len(noise), self.groups, *self.node.shape), np.nan)

    def distribution(self, rows: int, values: Values) -> Any:
        """What the function's first call draws from, at these parents."""
        self._run(rows, None, values)
        return _generator().seen[0]

    def _run(self, rows: int, noise: Array | None, values: Values) -> Array:
        node, size = self.node, (rows, *self.batch.size)
        parents = self.simulator.arguments(node, node.inputs, values, self.batch)
        noise = None if noise is None else noise.reshape(*size, -1)
        if not self.loops:
            rng = _generator().serving(size, noise, self.calls, each=not node.vectorized)
            asked = size if node.vectorized else ()
            drawn = call("node", node.name, node.function, rng, asked, **parents)
        else:
            spread = {
                n: np.broadcast_to(v, size + v.shape[len(size) :]) for n, v in parents.items()
            }
            drawn = []
            for at in np.ndindex(size):
                rng = _generator().serving((), None if noise is None else noise[at], self.calls)
                own = {name: value[at] for name, value in spread.items()}
                drawn.append(call("node", node.name, node.function, rng, (), **own))
        return np.reshape(drawn, (rows, self.groups, *node.shape))

    def _confirm(self, rng: np.random.Generator, prior: Values) -> None:
        own = prior[self.node.name]
        noise = rng.standard_normal((len(own), self.groups, self.width))
        drawn = self._run(len(own), noise, prior)
        if not self.width or not same(drawn, self._run(len(own), noise, prior)):
            raise Untraceable
        first = [np.nan_to_num(v[:, 0].reshape(len(v), -1).astype(float)) for v in (own, drawn)]
        if np.min(stats.ks_2samp(*first, method="asymp").pvalue) < DIFFERENT:
            raise Untraceable


def same(a: Array, b: Array) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)


def _generator() -> Noise:
    if not hasattr(_THREAD, "noise"):
        _THREAD.noise = Noise()
    return _THREAD.noise
