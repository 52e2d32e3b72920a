"""Chains on all the groups of a large model, from what was prepared on a pilot sample of them.

The groups lie in shards, which stay in this process or on Dask's workers. Only the shared
parameters go out to them, and only sums come back. The shards and their streams do not depend on
where they are, and so neither do the draws.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from abcg.errors import Unsuitable
from abcg.fitting.partition import Partition
from abcg.fitting.preparation import Prepared
from abcg.fitting.shards import Recipe, ShardResult
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.values import Array, Values
from abcg.mcmc.coordinator import Coordinator
from abcg.mcmc.state import State
from abcg.simulation.actors import Actors
from abcg.simulation.chain import Chain, Cost
from abcg.simulation.executor import ShardExecutor, executor_of
from abcg.simulation.fingerprint.sampling import for_a_worker
from abcg.simulation.jobs import BAR
from abcg.simulation.moments import Moments
from abcg.tracing.priors.target import target_of

SHARED_STREAM = 0  # of the shared parameters
SHARD_STREAMS = 1  # under which each shard has one
GROUP_AXIS = 2  # of a shard's draws and moments


class Drawn(NamedTuple):
    """What the chains of a fit in shards leave."""

    chains: list[Chain]  # of the nodes that are kept
    watched: list[Chain]  # of every parameter, in the pilot's groups
    moments: dict[str, Moments]  # of every parameter, in every group
    simulations: int


class _Sums:
    """The shards as the coordinator sees them: each of its questions goes to all, and is summed."""

    def __init__(self, shards: Actors) -> None:
        self.shards = shards
        self.recording = False  # whether the groups' next move gives a draw that is kept

    def density(self, z: Array, chains: Array) -> Array:
        return np.sum(self.shards.ask("density", z, chains), axis=0)

    def propose(self, z: Array) -> Array:
        return np.sum(self.shards.ask("propose", z), axis=0)

    def sweep(self, z: Array) -> Array:
        return np.sum(self.shards.ask("sweep", z, changes=True), axis=0)

    def sweep_and_propose(self, z: Array, proposed: Array) -> Array:
        method = "draw_and_propose" if self.recording else "sweep_and_propose"
        return np.sum(self.shards.ask(method, z, proposed, changes=True), axis=0)


class ShardedChains:
    """Chains on all the groups of a model, which start from what was prepared on its ``pilot``.

    ``path`` is the root seed and a stream under it. Making or running them raises ``Unsuitable``
    if the model proves not to suit shards.
    """

    def __init__(
        self, simulator: Simulator, parts: Partition, pilot: Prepared, path: Sequence[int]
    ) -> None:
        warmup = pilot.posterior.warmup
        if len(warmup.modes) > 1:
            raise Unsuitable("the posterior of a sample of the groups has several modes")
        if any(not level.smooth and not level.plate for level in warmup.target.levels):
            raise Unsuitable("a shared parameter has no known density")
        self.simulator = simulator
        self.parts = parts
        self.pilot = pilot
        self.path = path

        self.shared = warmup.target.levels[0]
        names = self.shared.names
        priors = {name: pilot.posterior.priors[name] for name in names}
        self.prior = target_of(pilot.posterior.simulator, priors, {})
        starts = pilot.sampler.starts
        self.start = State(
            {name: starts.coordinates[name] for name in names},
            {name: starts.values[name] for name in names},
        )
        covariance = np.atleast_2d(np.cov(warmup.draws.z(self.shared)[:, 0].T))
        jitter = np.diag(1e-9 * covariance.diagonal() + 1e-300)
        self.pilot_cholesky = np.linalg.cholesky(covariance + jitter)

    def run(
        self, kept: Sequence[str], *, warmup: int, draws: int, client: Any, progress: bool
    ) -> Drawn:
        """Make the shards, find the whole model's posterior, and draw from it."""
        of_groups = [name for name in kept if self.simulator.nodes[name].plate]
        recipe = partial(self._recipe, kept=of_groups, draws=draws, is_sent=client is not None)
        bar = partial(tqdm, disable=not progress, leave=False)
        count = len(self.parts.shards)
        executor_of(self.simulator).forecast.begin("settling the groups of its shards")
        with Actors(recipe, count, client) as shards:
            with bar(total=count, bar_format=f"settling the groups: {BAR}") as shown:
                for _ in shards.make():
                    shown.update()
            for obstacle in shards.ask("obstacle"):
                if obstacle:
                    raise Unsuitable(obstacle)
            z, accepted = self._sample_shared(_Sums(shards), warmup, draws, bar)
            results = shards.ask("result")
        for result in results:
            executor_of(self.simulator).record.add(result.failures)
        return self._joined(z, accepted, results, kept)

    def _sample_shared(
        self, sums: _Sums, warmup: int, draws: int, bar: Callable[..., tqdm]
    ) -> tuple[Array, Array]:
        """The shared coordinates (chains, draws, width), and whether each draw's were new."""
        rng = generator(*self.path, SHARED_STREAM)
        chains = Coordinator(rng, sums, self._log_prior, self.start.z(self.shared)[:, 0])
        with bar(bar_format="finding the posterior: {elapsed}") as shown:
            chains.find_posterior(self.pilot_cholesky, shown.update)
        z = []
        accepted = []
        has_moved = np.zeros(len(chains.z), bool)
        stage = executor_of(self.simulator).forecast.begin("sampling", warmup + draws)
        with bar(total=warmup + draws, bar_format=BAR) as shown:
            for sweep in range(warmup + draws):
                sums.recording = sweep >= warmup
                z.append(chains.z)  # the shards record their groups at this, before it moves
                accepted.append(has_moved)
                has_moved = chains.sweep()
                stage.advance(1)
                shown.update()
        return np.stack(z[warmup:], axis=1), np.stack(accepted[warmup:], axis=1)

    def _recipe(self, index: int, kept: Sequence[str], draws: int, is_sent: bool) -> Recipe:
        """The recipe of one shard. If it ``is_sent`` to a worker, it carries a fingerprint."""
        groups = self.parts.shards[index]
        part = copy(self.simulator.restrict(self.parts.plate, groups))
        part.executor = ShardExecutor(executor_of(self.simulator).pool)
        part.forget_the_whole()
        recipe = Recipe(
            simulator=part,
            plate=self.parts.plate,
            priors={name: prior.on(part) for name, prior in self.pilot.posterior.priors.items()},
            likelihoods=self.pilot.likelihoods,
            start=self.start,
            path=(*self.path, SHARD_STREAMS, index),
            kept=kept,
            watched=np.flatnonzero(np.isin(groups, self.parts.pilot)),
            draws=draws,
        )
        if not is_sent:
            return recipe
        fingerprint = for_a_worker(recipe.path, part, recipe.called_nodes, self.start.values)
        return replace(recipe, fingerprint=fingerprint)

    def _state(self, z: Array) -> State:
        """The shared parameters at the coordinates ``z``, which are (rows, width)."""
        return self.prior.moved(self.start[np.zeros(len(z), int)], self.shared.names, z[:, None])

    def _log_prior(self, z: Array) -> Array:
        return self.prior.log_density(self._state(z), self.shared.names, None)[:, 0]

    def _joined(
        self, z: Array, accepted: Array, results: Sequence[ShardResult], kept: Sequence[str]
    ) -> Drawn:
        """Put the draws of the shared parameters and those of every shard together."""
        whole = self.simulator
        stored = self._in_order(whole, [result.kept for result in results])
        watched = self._in_order(
            self.pilot.posterior.simulator, [result.watched for result in results]
        )
        means_and_variances = [
            {name: np.stack(pair) for name, pair in result.moments.items()} for result in results
        ]
        moments = {
            name: Moments(*pair)
            for name, pair in self._in_order(whole, means_and_variances).items()
        }

        statistic = f"accepted_{list(self.pilot.sampler.levels)[-1]}"  # the shared level is last
        chains = []
        watched_chains = []
        for index, coordinates in enumerate(z):
            shared = self._state(coordinates).values
            stats = {statistic: accepted[index, :, None].astype(np.int8)}
            draws = {}
            for name in kept:
                if name in stored:
                    value = stored[name][index]
                else:
                    value = whole.value(name, whole.known | shared)
                draws[name] = np.broadcast_to(value, (len(coordinates), *value.shape[1:]))
            chains.append(Chain(draws, stats, {statistic: Cost()}))
            of_groups = {name: value[index] for name, value in watched.items()}
            watched_chains.append(Chain(shared | of_groups, stats, {}))
        return Drawn(chains, watched_chains, moments, sum(result.simulations for result in results))

    def _in_order(self, simulator: Simulator, by_shard: list[Values]) -> Values:
        """The shards' arrays side by side, in the order of the groups of the model or its pilot.

        Each array is taken out of ``by_shard``, so that memory holds only one of them twice.
        """
        first_groups = [groups[0] for groups in self.parts.shards]
        in_order = {}
        for name in list(by_shard[0]):
            joined = np.concatenate([arrays.pop(name) for arrays in by_shard], GROUP_AXIS)
            outermost = simulator.enclosing(simulator.nodes[name].plate, self.parts.plate)
            if simulator is not self.simulator:
                outermost = self.parts.pilot[outermost]
            shard = np.searchsorted(first_groups, outermost, "right")
            if (np.diff(shard) < 0).any():  # a finer plate's groups need not come shard by shard
                joined = joined.take(shard.argsort(kind="stable").argsort(), GROUP_AXIS)
            in_order[name] = joined
        return in_order
