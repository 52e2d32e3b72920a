"""Chains on all the groups of a large model, from what was prepared on a pilot sample of them.

The groups lie in shards, which stay in this process or on Dask's workers. Only the shared
parameters go out to them, and only sums come back. The shards and their streams do not depend on
where they are, and so neither do the draws.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from abcg.errors import Unsuitable
from abcg.fitting.preparation import Prepared
from abcg.fitting.shards import Partition, Recipe, Result
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.mcmc.coordinator import Coordinator
from abcg.mcmc.state import State
from abcg.simulation.actors import Actors
from abcg.simulation.chain import Chain, Cost
from abcg.simulation.executor import ShardExecutor, executor_of
from abcg.simulation.fingerprint.sampling import for_a_worker
from abcg.simulation.jobs import BAR
from abcg.simulation.moments import Moments
from abcg.tracing.priors.target import target_of

SHARED = 0  # the stream of the shared parameters
GROUPS = 1  # that under which each shard has one
GROUP_AXIS = 2  # of a shard's draws and moments


class Drawn(NamedTuple):
    chains: list[Chain]  # of the nodes that are kept
    watched: list[Chain]  # of every parameter, in the pilot's groups
    moments: dict[str, Moments]  # of every group's
    simulations: int


class _Sums:
    """The shards, as the coordinator sees them."""

    def __init__(self, shards: Actors) -> None:
        self.shards, self.recording = shards, False

    def density(self, z: Array, chains: Array) -> Array:
        return np.sum(self.shards.ask("density", z, chains), axis=0)

    def propose(self, z: Array) -> Array:
        return np.sum(self.shards.ask("propose", z), axis=0)

    def sweep(self, z: Array) -> Array:
        method = "sweep_and_record" if self.recording else "sweep"
        return np.sum(self.shards.ask(method, z, changes=True), axis=0)


class ShardedChains:
    """``path`` is the root seed and a stream under it. They may raise ``Unsuitable``."""

    def __init__(
        self, simulator: Simulator, parts: Partition, pilot: Prepared, path: Sequence[int]
    ) -> None:
        self.simulator, self.parts, self.pilot, self.path = simulator, parts, pilot, path
        warmup, priors = pilot.posterior.warmup, pilot.posterior.priors
        self.top = warmup.target.levels[0]
        if len(warmup.modes) > 1:
            raise Unsuitable("the posterior of a sample of the groups has several modes")
        if any(not level.smooth and not level.plate for level in warmup.target.levels):
            raise Unsuitable("a shared parameter has no known density")
        self.prior = target_of(
            pilot.posterior.simulator, {n: priors[n] for n in self.top.names}, {}
        )
        starts, names = pilot.sampler.starts, self.top.names
        self.start = State(
            {n: starts.coordinates[n] for n in names}, {n: starts.values[n] for n in names}
        )
        z = warmup.draws.z(self.top)[:, 0]
        spread = np.atleast_2d(np.cov(z.T))
        self.root = np.linalg.cholesky(spread + np.diag(1e-9 * spread.diagonal() + 1e-300))

    def run(
        self, kept: Sequence[str], *, warmup: int, draws: int, client: Any, progress: bool
    ) -> Drawn:
        grouped = [name for name in kept if self.simulator.nodes[name].plate]
        count, rng = len(self.parts.shards), generator(*self.path, SHARED)

        def recipe(index: int) -> Recipe:
            return self._recipe(index, grouped, draws, sent=client is not None)

        def bar(what: str, total: int | None, shape: str = BAR) -> tqdm:
            return tqdm(total=total, disable=not progress, leave=False, bar_format=what + shape)

        with Actors(recipe, count, client) as shards:
            with bar("settling the groups: ", count) as shown:
                for _ in shards.make():
                    shown.update()
            for reason in filter(None, shards.ask("obstacle")):
                raise Unsuitable(reason)
            sums = _Sums(shards)
            chains = Coordinator(rng, sums, self._log_prior, self.start.z(self.top)[:, 0])
            with bar("finding the posterior: ", None, "{elapsed}") as shown:
                chains.find_posterior(self.root, shown.update)
            z, accepted = [], []
            with bar("", warmup + draws) as shown:
                for draw in range(-warmup, draws):
                    sums.recording = draw >= 0
                    accepted.append(chains.sweep())
                    z.append(chains.z)
                    shown.update()
            results = shards.ask("result")
        for result in results:
            executor_of(self.simulator).record.add(result.failures)
        return self._joined(np.stack(z[warmup:], 1), np.stack(accepted[warmup:], 1), results, kept)

    def _recipe(self, index: int, kept: Sequence[str], draws: int, sent: bool) -> Recipe:
        plate, pilot, groups = self.parts.plate, self.parts.pilot, self.parts.shards[index]
        part = copy(self.simulator.restrict(plate, groups))
        part.executor = ShardExecutor(executor_of(self.simulator).pool)
        part._kept = {}
        priors = {name: prior.on(part) for name, prior in self.pilot.posterior.priors.items()}
        watched, path = np.flatnonzero(np.isin(groups, pilot)), (*self.path, GROUPS, index)
        settings = self.start, path, kept, watched, draws
        recipe = Recipe(part, plate, priors, self.pilot.likelihoods, *settings)
        if not sent:
            return recipe
        fingerprint = for_a_worker(path, part, recipe.drawn, self.start.values)
        return replace(recipe, fingerprint=fingerprint)

    def _state(self, z: Array) -> State:
        return self.prior.moved(self.start[np.zeros(len(z), int)], self.top.names, z[:, None])

    def _log_prior(self, z: Array) -> Array:
        return self.prior.log_density(self._state(z), self.top.names, None)[:, 0]

    def _joined(
        self, z: Array, accepted: Array, results: Sequence[Result], kept: Sequence[str]
    ) -> Drawn:
        whole, pilot = self.simulator, self.pilot.posterior.simulator
        stored = self._in_order(whole, [result.kept for result in results])
        watched = self._in_order(pilot, [result.watched for result in results])
        stacked = [{n: np.stack(m) for n, m in result.moments.items()} for result in results]
        moments = {name: Moments(*pair) for name, pair in self._in_order(whole, stacked).items()}
        statistic = f"accepted_{list(self.pilot.sampler.levels)[-1]}"
        chains, watched_chains = [], []
        for index, coordinates in enumerate(z):
            shared = self._state(coordinates).values
            stats = {statistic: accepted[index, :, None].astype(np.int8)}
            values, length = whole.known | shared, len(coordinates)
            draws = {n: stored[n][index] if n in stored else whole.value(n, values) for n in kept}
            draws = {n: np.broadcast_to(v, (length, *v.shape[1:])) for n, v in draws.items()}
            chains.append(Chain(draws, stats, {statistic: Cost()}))
            of_groups = {name: value[index] for name, value in watched.items()}
            watched_chains.append(Chain(shared | of_groups, stats, {}))
        return Drawn(chains, watched_chains, moments, sum(result.simulations for result in results))

    def _in_order(self, simulator: Simulator, parts: list[Values]) -> Values:
        """The shards' arrays side by side. A finer plate's groups may come in another order."""
        found, starts = {}, [groups[0] for groups in self.parts.shards]
        for name in list(parts[0]):
            joined = np.concatenate([part.pop(name) for part in parts], GROUP_AXIS)
            owner = simulator.enclosing(simulator.nodes[name].plate, self.parts.plate)
            owner = owner if simulator is self.simulator else self.parts.pilot[owner]
            shard = np.searchsorted(starts, owner, "right")
            if (np.diff(shard) < 0).any():
                joined = joined.take(shard.argsort(kind="stable").argsort(), GROUP_AXIS)
            found[name] = joined
        return found
