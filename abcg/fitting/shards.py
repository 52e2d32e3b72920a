"""How a model of very many groups is cut into a pilot and shards, and what one shard holds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from abcg.errors import Unsuitable, Untraceable
from abcg.graph import structure
from abcg.graph.failures import FailureRecord
from abcg.graph.node import Array, Node, Values
from abcg.graph.origin import groups_by_label, groups_met
from abcg.graph.places import Places
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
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

PILOT_GROUPS = 250  # of the finest plate
FEWEST_IN_A_PILOT = 50  # of the outermost plate, which must have four times as many
CELLS = 40_000  # values in a shard: enough to hide the interpreter's time, and still in the cache
NEAR = 3.5  # sds from a group's mean, within which a failure may have cut its posterior off
FEW_LEVELS = 40  # of a covariate, each of which the pilot must hold


class Partition(NamedTuple):
    """Groups of the outermost ``plate``. It depends on the model and the seed alone."""

    plate: str
    pilot: Array
    shards: list[Array]


def partition(rng: np.random.Generator, simulator: Simulator) -> Partition | None:
    """None unless there are very many groups, all nested in one plate, with shared real numbers."""
    data, parameters = simulator.of_kind("observed"), simulator.of_kind("parameter")
    grouped = [*data, *(node for node in parameters if node.plate)]
    lineages = [structure.lineage(simulator.plates, node.plate)[:-1] for node in grouped]
    if not all(lineages) or any(node.crossed for node in data) or len(grouped) == len(data):
        return None
    plate, finest = str(lineages[0][-1]), max(simulator.count(node.plate) for node in data)
    groups, shared = simulator.count(plate), [node for node in parameters if not node.plate]
    if groups < 4 * FEWEST_IN_A_PILOT or not shared:
        return None
    if any(plate not in lineage for lineage in lineages) or any(
        len(p.outer) > 1 for p in simulator.plates.values()
    ):
        return None
    some = rng.permutation(groups)[: max(FEWEST_IN_A_PILOT, PILOT_GROUPS * groups // finest)]
    pilot = np.union1d(some, _with_every_kind_of_row(simulator, plate))
    drawn = simulator.restrict(plate, pilot).prior(rng, 2)
    if any(drawn[node.name].dtype.kind != "f" for node in shared):
        return None
    cells = sum(simulator.known[node.name].size for node in data)
    count = min(groups // 2, math.ceil(cells / CELLS / 2) * 2)
    return Partition(plate, pilot, np.array_split(np.arange(groups), count))


def _with_every_kind_of_row(simulator: Simulator, plate: str) -> Array:
    """Groups that hold each covariate's ends or levels, the longest series, and a gap."""
    found = [np.zeros(0, int)]
    for node in simulator.of_kind("observed"):
        covariates = [n for n in node.parents if simulator.nodes[n].kind == "covariate"]
        columns = [simulator.as_seen_by(node, name, simulator.known)[0] for name in covariates]
        columns += [array for array in (node.lengths, node.missing) if array is not None]
        for column in [*columns, *node.columns.values()]:
            first = np.unique(column, return_index=True)[1]
            first = first if len(first) <= FEW_LEVELS else first[[0, -1]]
            found.append(simulator.enclosing(node.plate, plate)[first // column[0].size])
    return np.concatenate(found)


@dataclass(frozen=True)
class Recipe:
    """All that a shard is made from. Its groups that are ``watched`` keep every draw."""

    simulator: Simulator
    plate: str
    priors: Mapping[str, Prior]
    likelihoods: Mapping[str, Likelihood]
    start: State  # the shared variables of each chain
    path: Sequence[int]
    kept: Sequence[str]
    watched: Array
    draws: int
    fingerprint: Fingerprint = ()  # of what it calls, if it is made on a worker

    @property
    def drawn(self) -> list[Node]:
        """The nodes whose functions the shard calls."""
        exact = [name for name, each in self.likelihoods.items() if each.kind == "exact"]
        return [self.simulator.nodes[name] for name in (*self.priors, *exact)]

    def __call__(self) -> "Groups | Refusal":
        for function in functions.behind(self.simulator, self.drawn):
            samples = samples_of(self.fingerprint, function)
            if samples and compare(self.simulator.executor, samples, function) == "changed":
                raise differs_on_a_worker(str(function))
        try:
            return Groups(self)
        except (Untraceable, Unsuitable) as reason:
            return Refusal(getattr(reason, "cause", str(reason)))


class Refusal(NamedTuple):
    """In the place of groups for which what the pilot found does not hold."""

    reason: str

    def obstacle(self) -> str:
        return self.reason


class Result(NamedTuple):
    """Draws are (chains, draws, groups, *shape)."""

    kept: Values
    watched: Values
    moments: dict[str, Moments]
    simulations: int
    failures: FailureRecord


class Groups(Shard):
    """A shard of a model, which records its draws."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.simulator = simulator = recipe.simulator
        self.executor = executor_of(simulator)
        self.spent_before = self.executor.ledger.total  # on a worker's check of the fingerprint
        rng = generator(*recipe.path)
        tables = {name: each.bind(simulator) for name, each in recipe.likelihoods.items()}
        bound = {name: (table, table.cost) for name, table in tables.items()}
        priors = {name: prior.on(simulator) for name, prior in recipe.priors.items()}
        values = simulator.prior(rng, len(recipe.start), recipe.start.values)
        start = State(recipe.start.coordinates, {name: values[name] for name in priors})
        super().__init__(rng, target_of(simulator, priors, bound, shard=True), start, recipe.plate)

        values = simulator.known | self.state.values
        self.names = [name for name, prior in priors.items() if prior.node.plate]
        for name in self.names:
            if not priors[name].confirmed(rng, values):
                raise Unsuitable(f"the density of '{name}' does not hold in every group")
        if not np.isfinite(self.log_density(self.state)).all():
            raise Unsuitable("no parameters were found that give the data of every group")

        self.drawn = 0
        self.kept: Values = {}
        self.watched: Values = {}
        self.running: dict[str, RunningMoments] = {}
        self.watched_part = simulator.restrict(recipe.plate, recipe.watched)

    def obstacle(self) -> str:
        return ""

    def record(self) -> None:
        grouped = {name: self.state.values[name] for name in self.names}
        values = self.simulator.known | self.state.values
        kept = {name: self.simulator.value(name, values) for name in self.recipe.kept}
        for store, found in ((self.kept, kept), (self.watched, self.watched_part.select(grouped))):
            for name, value in found.items():
                if name not in store:
                    shape = len(self.state), self.recipe.draws, *value.shape[1:]
                    store[name] = np.empty(shape, value.dtype)
                store[name][:, self.drawn] = value
        for name, value in grouped.items():
            if name not in self.running:
                self.running[name] = RunningMoments(value)
            self.running[name].add(value)
        self.drawn += 1

    def sweep_and_record(self, z: Array) -> Array:
        density = self.sweep(z)
        self.record()
        return density

    def result(self) -> Result:
        moments = {name: running.moments() for name, running in self.running.items()}
        simulations = self.executor.ledger.total - self.spent_before
        for failures in self.executor.record.of.values():
            for kept in failures.places.values():
                kept[:] = _near_their_groups(self.simulator, kept, moments)
        return Result(self.kept, self.watched, moments, simulations, self.executor.record)


def _near_their_groups(
    simulator: Simulator, kept: list[Places], moments: Mapping[str, Moments]
) -> list[Places]:
    """Drop the places of failure that are far from their own group's draws.

    The checks have the draws of only some groups, and judge the rest by the shared parameters.
    """
    if not kept:
        return []
    node, found = simulator.nodes[kept[0].node], []
    index_of = groups_by_label(simulator, node)
    pooled = {name: each.pooled() for name, each in moments.items()}
    for places in kept:
        groups = np.array([index_of[label] for label in places.groups], int)
        near = np.ones(len(groups), bool)
        for name, met in groups_met(simulator, node, groups, node.kind == "parameter").items():
            if name in pooled:
                value, (mean, sd) = places.values[name], pooled[name]
                reach = np.maximum(NEAR * sd[met], value.dtype.kind != "f")
                near &= (np.abs(value - mean[met]) <= reach).all(axis=tuple(range(1, value.ndim)))
        if near.any():
            values = {name: value[near] for name, value in places.values.items()}
            found.append(Places(node.name, list(compress(places.groups, near)), values))
    return found
