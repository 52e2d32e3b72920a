"""The likelihood of a state with normal steps and normal data, linearised along its path.

It has no noise, so the ordinary chains run on it, with any number of parameters for each group.
Precise data, which starve a particle filter, only make it better. But it is an approximation, so
``shift.py`` measures its error at the posterior.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from typing_extensions import override

from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.kalman import confirmation, guided
from abcg.likelihood.kalman.lines import Lines, NormalDraws
from abcg.likelihood.kalman.reading import linearised
from abcg.likelihood.kalman.table import KalmanTable, completion, on_random_cases
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import Completing, Completion, Confirmable

CASES = 100  # that are simulated in a test, and to find the bounds of the state
PARTICLES_FOR_A_PATH = 32
COST_OF_A_PROBE = 3  # at one stage, in values of a normal density


@dataclass(frozen=True, eq=False)
class LinearisedLikelihood(Confirmable, Completing):
    """The likelihood of the observed node ``name``, whose process makes these normal ``draws``."""

    name: str
    draws: NormalDraws
    bounds: Array  # (2, components): zero if never negative, one for a share, and else infinite

    @property
    @override
    def kind(self) -> Kind:
        return "filtered"

    @override
    def __str__(self) -> str:
        return "filtered, by a Kalman filter on its simulator, linearised along the path"

    @classmethod
    def found(
        cls, rng: np.random.Generator, simulator: Simulator, node: Node, values: Values
    ) -> "LinearisedLikelihood":
        """Read and test a node's process at these draws, or else raise ``Untraceable``."""
        draws = confirmation.find_draws(rng, simulator, node, values)
        confirmation.require(confirmation.normal_data, rng, simulator, node, draws, values, CASES)
        of_lines = partial(_range_of_states, rng)
        shape = (2, draws.components)
        ranges = on_random_cases(rng, simulator, node, values, CASES, draws, of_lines, shape)
        is_positive = ~(ranges[:, 0] < 0).any(axis=0)
        is_share = is_positive & ~(ranges[:, 1] > 1).any(axis=0)
        bounds = np.array([np.where(is_positive, 0, -np.inf), np.where(is_share, 1, np.inf)])
        return cls(node.name, draws, bounds)

    @override
    def bind(self, simulator: Simulator) -> KalmanTable:
        node = simulator.nodes[self.name]
        cost = COST_OF_A_PROBE * self.draws.probes
        return KalmanTable(simulator, node, self.draws, self._terms, self._left_out, cost)

    @override
    def confirmed(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, groups: int
    ) -> bool:
        node = simulator.nodes[self.name]
        test = confirmation.normal_data
        confirmation.require(test, rng, simulator, node, self.draws, values, CASES)
        return True

    @override
    def complete(
        self, rng: np.random.Generator, simulator: Simulator, values: Values
    ) -> Completion:
        node = simulator.nodes[self.name]
        return completion(simulator, node, values, self.draws, partial(self._drawn, rng))

    def _terms(self, lines: Lines) -> Array:
        return linearised(lines, self.bounds).terms

    def _left_out(self, lines: Lines) -> Array:
        return linearised(lines, self.bounds).system.left_out(lines.data)

    def _drawn(self, rng: np.random.Generator, lines: Lines) -> Array:
        """The states and the responses of each row, drawn given all the data of its line.

        The path is a particle's, so the user's own function made it, with any floors that it has.
        """
        guide = linearised(lines, self.bounds)
        run = guided.guided_filter(rng, lines, guide, PARTICLES_FOR_A_PATH, draws_a_path=True)
        states = guide.system.at_rows(run.path)
        data = guided.responses_given(rng, lines, states)
        is_possible = np.isfinite(run.log_likelihood)[:, None, None]
        return np.where(is_possible, np.concatenate([states, data], axis=-1), np.nan)


def _range_of_states(rng: np.random.Generator, lines: Lines) -> Array:
    """The least and the greatest value of each component in a simulation of each line."""
    states, _ = lines.simulated(lines.noise(rng))
    return np.stack([states.min(axis=1), states.max(axis=1)], axis=1)
