"""The exact likelihood of a state that is linear in normal draws, and whose data are too."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from typing_extensions import override

from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.kalman import confirmation
from abcg.likelihood.kalman.lines import Lines, NormalDraws
from abcg.likelihood.kalman.reading import read_linear
from abcg.likelihood.kalman.table import KalmanTable, completion
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import Completing, Completion, Confirmable

SIMULATIONS_IN_A_TEST = 3  # of each case, beside its probes


@dataclass(frozen=True)
class KalmanLikelihood(Confirmable, Completing):
    """The likelihood of the observed node ``name``, whose process makes these normal ``draws``."""

    name: str
    draws: NormalDraws

    @property
    @override
    def kind(self) -> Kind:
        return "exact"

    @property
    def simulations(self) -> int:
        """How many simulations of a group one evaluation counts as."""
        return self.draws.probes

    @override
    def __str__(self) -> str:
        return "exact, by a Kalman filter that is read from its simulator"

    @override
    def bind(self, simulator: Simulator) -> KalmanTable:
        node = simulator.nodes[self.name]
        return KalmanTable(simulator, node, self.draws, _terms, _left_out, self.simulations)

    @override
    def confirmed(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, groups: int
    ) -> bool:
        node = simulator.nodes[self.name]
        cases = groups // (self.simulations + SIMULATIONS_IN_A_TEST)
        confirmation.require(confirmation.linear, rng, simulator, node, self.draws, values, cases)
        return True

    @override
    def complete(
        self, rng: np.random.Generator, simulator: Simulator, values: Values
    ) -> Completion:
        node = simulator.nodes[self.name]
        return completion(simulator, node, values, self.draws, partial(_drawn, rng))


def _terms(lines: Lines) -> Array:
    return read_linear(lines).filtered(lines.data).terms


def _left_out(lines: Lines) -> Array:
    return read_linear(lines).left_out(lines.data)


def _drawn(rng: np.random.Generator, lines: Lines) -> Array:
    """The states and the responses of each row, drawn given all the data of its line."""
    system = read_linear(lines)
    drawn = np.concatenate(system.run(system.conditioned(lines.noise(rng), lines.data)), axis=-1)
    is_possible = np.isfinite(system.filtered(lines.data).terms).all(axis=(1, 2), keepdims=True)
    return np.where(is_possible, drawn, np.nan)
