"""What every form of a prior offers: free coordinates z with a density."""

import math
from collections import OrderedDict
from contextlib import suppress
from copy import copy
from typing import Self

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Array, Node, Values
from abcg.graph.origin import Origin
from abcg.graph.simulator import Simulator
from abcg.tracing.calls import Call
from abcg.tracing.rows import thinned

# What one check of a prior may cost: each is about a twentieth of a second.
CELLS_TOGETHER, CASES_SINGLY = 50_000, 400
SURVEYED_ROWS = 13  # a number that no axis of a parameter is likely to share


class Prior:
    """Coordinates z are (rows, groups, width). Invalid parents give NaN or −∞."""

    centred: bool  # whether the value depends on z alone, and not on the parents
    smooth = True  # if not, any change of z is a fresh draw
    width = 1

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        """Raises ``Untraceable`` if these ``draws`` of every parameter rule the form out."""
        self.simulator, self.node, self.groups = simulator, node, simulator.count(node.plate)
        self.spread = False  # whether a function of one case is given all cases at once
        with simulator.executor.recording():  # it tries values that no sampler would
            self._find(rng, draws)

    def on(self, simulator: Simulator) -> Self:
        """The same form, for other groups of the same model."""
        other, node = copy(self), simulator.nodes[self.node.name]
        other.simulator, other.node, other.groups = simulator, node, simulator.count(node.plate)
        for name, own in vars(self).items():
            if isinstance(own, Prior):
                setattr(other, name, own.on(simulator))
            elif isinstance(own, OrderedDict):  # what it remembers of its groups
                setattr(other, name, OrderedDict())
        return other

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        raise NotImplementedError

    def value(self, z: Array, values: Values) -> Array:
        raise NotImplementedError

    def log_density(self, z: Array, values: Values) -> Array:
        raise NotImplementedError

    def confirmed(self, rng: np.random.Generator, values: Values) -> bool:
        """Whether it is the function's own distribution, at these draws of the parameters."""
        with self.simulator.executor.recording(), suppress(Untraceable):
            return self._holds(rng, *thinned(rng, values, self._affordable()))
        return False

    def _find(self, rng: np.random.Generator, draws: Values) -> None:
        raise NotImplementedError

    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        raise NotImplementedError

    def _affordable(self) -> int:
        """How many rows one check may draw."""
        together = CELLS_TOGETHER // math.prod(self.node.shape)
        return (together if self.node.vectorized else CASES_SINGLY) // self.groups

    def _few(self, rng: np.random.Generator, draws: Values) -> tuple[int, Values]:
        return thinned(rng, draws, min(SURVEYED_ROWS, self._affordable()))

    def _call(
        self, rows: int, values: Values, spread: bool = False, value: Array | None = None
    ) -> Call:
        """``value`` is the parameter's, if the call is to give its density."""
        simulator, node = self.simulator, self.node
        batch = simulator.batches[node.name][0]
        parents = simulator.arguments(node, node.inputs, values, batch)
        cases, origin = (rows, *batch.size), Origin(simulator, node, values, value=value)
        return Call(node, cases, (), node.shape, parents, simulator.executor, spread, origin=origin)
