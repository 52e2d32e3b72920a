"""What every form of a prior offers: free coordinates z with a density, and a test of itself."""

import math
from contextlib import suppress
from copy import copy
from typing import Self

import numpy as np
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.node import Node
from abcg.graph.origin import Origin
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.mcmc.target import Parametrisation
from abcg.tracing.calls import TracedCall
from abcg.tracing.rows import thinned

# What one test of a prior may cost. Each of the two takes about a twentieth of a second.
CELLS_TOGETHER = 50_000  # values drawn by a vectorised function
CASES_SINGLY = 400  # calls of a function of one case

SURVEYED_ROWS = 13  # a number that no axis of a parameter is likely to share


class Prior(Parametrisation):
    """One form of a parameter's prior. Invalid parents give NaN or −∞.

    Coordinates z are (rows, groups, width), with a row for each draw or chain. A form is fitted to
    some ``draws`` of every parameter, and raises ``Untraceable`` if those rule it out.
    """

    smooth = True

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        self.simulator = simulator
        self.node = node
        self.groups = simulator.count(node.plate)
        self.width = 1
        self.broadcast = False  # whether a function of one case is given all cases at once

    @classmethod
    def found(
        cls, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> Self:
        """Make the form, with no failure on the run's record: it tries what no sampler would."""
        with simulator.executor.recording():
            return cls(rng, simulator, node, draws)

    def on(self, simulator: Simulator) -> Self:
        """The same form, for other groups of the same model."""
        other = copy(self)
        other.simulator = simulator
        other.node = simulator.nodes[self.node.name]
        other.groups = simulator.count(other.node.plate)
        return other

    @override
    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        raise NotImplementedError

    @override
    def value(self, z: Array, values: Values) -> Array:
        raise NotImplementedError

    @override
    def log_density(self, z: Array, values: Values) -> Array:
        raise NotImplementedError

    def confirmed(self, rng: np.random.Generator, values: Values) -> bool:
        """Whether it gives the function's distribution, at these draws of the parameters."""
        with self.simulator.executor.recording(), suppress(Untraceable):
            return self._holds(rng, *thinned(rng, values, self._affordable_rows()))
        return False

    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        """The form's own test, on so many ``rows`` of values. It may raise ``Untraceable`` too."""
        raise NotImplementedError

    def _affordable_rows(self) -> int:
        """How many rows one test may draw."""
        together = CELLS_TOGETHER // math.prod(self.node.shape)
        return (together if self.node.vectorized else CASES_SINGLY) // self.groups

    def _rows_to_survey(self, rng: np.random.Generator, draws: Values) -> tuple[int, Values]:
        """A few of the draws, at which to see how the function works, and their number."""
        return thinned(rng, draws, min(SURVEYED_ROWS, self._affordable_rows()))

    def _call(
        self, rows: int, values: Values, broadcast: bool = False, value: Array | None = None
    ) -> TracedCall:
        """The call of its function in every group, at so many rows of values.

        If the call is for a density, ``value`` is the parameter's, by which a failure is placed.
        """
        simulator = self.simulator
        node = self.node
        batch = simulator.batches[node.name][0]
        parents = simulator.arguments(node, node.inputs, values, batch)
        cases = (rows, *batch.size)
        origin = Origin(simulator, node, values, value=value)
        return TracedCall(
            node, cases, (), node.shape, parents, simulator.executor, broadcast, origin=origin
        )
