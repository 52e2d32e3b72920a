"""One shard of a model of very many groups: how it is made, and what it records of its draws.

A shard may live on a Dask worker. So it is made there from a ``Recipe``, which can be sent, and it
answers through methods that ``sharded.py`` calls by name.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from abcg.errors import Unsuitable, Untraceable
from abcg.graph.failures import FailureRecord
from abcg.graph.node import Node
from abcg.graph.origin import groups_by_label, groups_met
from abcg.graph.places import Places
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.values import Array, Values
from abcg.likelihood.kinds import FITTED_KINDS
from abcg.likelihood.protocol import Likelihood
from abcg.mcmc.shard import Shard
from abcg.mcmc.state import State
from abcg.simulation.executor import executor_of
from abcg.simulation.fingerprint import functions
from abcg.simulation.fingerprint.samples import Fingerprint, compare, samples_of
from abcg.simulation.fingerprint.workers import differs_on_a_worker
from abcg.simulation.moments import Moments, RunningMoments
from abcg.tracing.priors.form import Prior
from abcg.tracing.priors.target import target_of

NEAR = 3.5  # sds from a group's mean, within which a failure may have cut its posterior off


@dataclass(frozen=True)
class Recipe:
    """All that a shard is made from. Calling it makes the shard."""

    simulator: Simulator  # the model in the shard's groups
    plate: str
    priors: Mapping[str, Prior]
    likelihoods: Mapping[str, Likelihood]
    start: State  # the shared variables of each chain
    path: Sequence[int]  # the root seed, and the shard's stream under it
    kept: Sequence[str]  # the nodes whose draws are kept in every group
    watched: Array  # the groups in which the draws of every parameter are kept, for the checks
    draws: int
    fingerprint: Fingerprint = ()  # of what it calls, if it is made on a worker

    @property
    def called_nodes(self) -> list[Node]:
        """The nodes whose functions the shard calls."""
        data = [name for name, each in self.likelihoods.items() if each.kind not in FITTED_KINDS]
        return [self.simulator.nodes[name] for name in (*self.priors, *data)]

    def __call__(self) -> "RecordingShard | Refusal":
        """Make the shard. On a worker, first make sure that the model is the same there."""
        for function in functions.behind(self.simulator, self.called_nodes):
            samples = samples_of(self.fingerprint, function)
            if samples and compare(self.simulator.executor, samples, function) == "changed":
                raise differs_on_a_worker(str(function))
        try:
            return RecordingShard(self)
        except (Untraceable, Unsuitable) as reason:
            return Refusal(getattr(reason, "cause", str(reason)))


class Refusal(NamedTuple):
    """What stands in the place of a shard in whose groups the pilot's findings do not hold."""

    reason: str

    def obstacle(self) -> str:
        """Why the shard could not be made."""
        return self.reason


class ShardResult(NamedTuple):
    """What a shard has recorded. Draws are (chains, draws, groups, *shape)."""

    kept: Values
    watched: Values
    moments: dict[str, Moments]  # of each parameter, in every group
    simulations: int
    failures: FailureRecord


class RecordingShard(Shard):
    """A shard of a model, which records its draws.

    Making one raises ``Unsuitable`` or ``Untraceable`` if a density that held in the pilot fails
    in its groups.
    """

    def __init__(self, recipe: Recipe) -> None:
        simulator = recipe.simulator
        self.recipe = recipe
        self.simulator = simulator
        self.executor = executor_of(simulator)
        self._spent_before = self.executor.ledger.total  # on a worker's check of the fingerprint
        rng = generator(*recipe.path)
        bound = {name: each.bind(simulator) for name, each in recipe.likelihoods.items()}
        likelihoods = {name: (each, each.cost) for name, each in bound.items()}
        priors = {name: prior.on(simulator) for name, prior in recipe.priors.items()}
        values = simulator.prior(rng, len(recipe.start), recipe.start.values)
        start = State(recipe.start.coordinates, {name: values[name] for name in priors})
        target = target_of(simulator, priors, likelihoods, shard=True)
        super().__init__(rng, target, start, recipe.plate)

        self._group_parameters = [name for name, prior in priors.items() if prior.node.plate]
        for name in self._group_parameters:
            if not priors[name].confirmed(rng, simulator.known | self.state.values):
                raise Unsuitable(f"the density of '{name}' does not hold in every group")
        if not np.isfinite(self.log_density(self.state)).all():
            raise Unsuitable("no parameters were found that give the data of every group")

        self._recorded = 0  # draws
        self._kept: Values = {}
        self._watched: Values = {}
        self._running: dict[str, RunningMoments] = {}
        self._watched_part = simulator.restrict(recipe.plate, recipe.watched)

    def obstacle(self) -> str:
        """Nothing, since the shard could be made; see ``Refusal``."""
        return ""

    def draw_and_propose(self, z: Array, proposed: Array) -> Array:
        """As ``sweep_and_propose``, and keep the state at ``z`` as the next draw."""
        densities = self.sweep_and_propose(z, proposed)
        values = self.simulator.known | self.state.values
        of_groups = {name: values[name] for name in self._group_parameters}
        kept = {name: self.simulator.value(name, values) for name in self.recipe.kept}
        self._append(self._kept, kept)
        self._append(self._watched, self._watched_part.select(of_groups))
        for name, value in of_groups.items():
            if name not in self._running:
                self._running[name] = RunningMoments(value)
            self._running[name].add(value)
        self._recorded += 1
        return densities

    def _append(self, draws: Values, values: Values) -> None:
        for name, value in values.items():
            if name not in draws:
                shape = (len(self.state), self.recipe.draws, *value.shape[1:])
                draws[name] = np.empty(shape, value.dtype)
            draws[name][:, self._recorded] = value

    def result(self) -> ShardResult:
        """All that has been recorded, once the chains have ended."""
        moments = {name: running.moments() for name, running in self._running.items()}
        simulations = self.executor.ledger.total - self._spent_before
        for failures in self.executor.record.of.values():
            for places in failures.places.values():
                places[:] = _near_their_groups(self.simulator, places, moments)
        return ShardResult(self._kept, self._watched, moments, simulations, self.executor.record)


def _near_their_groups(
    simulator: Simulator, kept: list[Places], moments: Mapping[str, Moments]
) -> list[Places]:
    """Drop the places of failure that are far from their own group's draws.

    The checks have the draws of only some groups, and judge the rest by the shared parameters.
    """
    if not kept:
        return []
    node = simulator.nodes[kept[0].node]
    found = []
    index_of = groups_by_label(simulator, node)
    pooled = {name: each.pooled() for name, each in moments.items()}
    for places in kept:
        groups = np.array([index_of[label] for label in places.groups], int)
        near = np.ones(len(groups), bool)
        for name, met in groups_met(simulator, node, groups, node.kind == "parameter").items():
            if name in pooled:
                value = places.values[name]
                mean, sd = pooled[name]
                least_reach = 0 if value.dtype.kind == "f" else 1  # the next whole number is near
                reach = np.maximum(NEAR * sd[met], least_reach)
                near &= (np.abs(value - mean[met]) <= reach).all(axis=tuple(range(1, value.ndim)))
        if near.any():
            values = {name: value[near] for name, value in places.values.items()}
            found.append(Places(node.name, list(compress(places.groups, near)), values))
    return found
