"""Run one chain of ABC-Gibbs, and record its draws and the statistics of its steps."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from abcg.abc.gibbs import Scan
from abcg.abc.starts import from_a_finite_start, stuck_block
from abcg.abc.steps.step import Stats, Update
from abcg.abc.swept import Stretch, stretches
from abcg.errors import AbcgError
from abcg.graph.model import Sweep
from abcg.graph.values import Array, Values
from abcg.simulation.chain import Chain, Cost
from abcg.simulation.moments import RunningMoments


def run_chain(
    rng: np.random.Generator,
    on_progress: Callable[[int], object],
    *,
    scan: Scan,
    start: Values,
    warmup: int,
    draws: int,
    keep: Collection[str],
    keep_stats: bool,
    sweep: Sweep | None = None,
) -> Chain:
    """Run ``warmup + draws`` iterations, and record the nodes in ``keep`` over the last ``draws``.

    The statistics of a block that is not kept are recorded only with ``keep_stats``. A model's
    compiled ``sweep`` takes over as soon as the chain is where simulations are finite.
    """
    recorder = _Recorder(scan, warmup, draws, keep, keep_stats)
    state = start
    for state, updates in from_a_finite_start(rng, scan, start, warmup + draws):
        recorder.add_iteration(state, updates)
        on_progress(1)
        if sweep and not stuck_block(scan, updates):
            break
    if sweep:
        for stretch in stretches(rng, scan, sweep, state, recorder.iterations_left):
            recorder.add_stretch(stretch)
            on_progress(stretch.iterations)
    chain = recorder.chain()
    _require_movement(scan, chain)
    return chain


def block_stats(chains: Sequence[Chain], block: str) -> Stats:
    """The statistics of one block's step, over the draws of all chains.

    A chain holds each under the key ``<statistic>_<block>``.
    """
    stats = {}
    for key in chains[0].stats:
        statistic, _, owner = key.partition("_")
        if owner == block:
            stats[statistic] = np.concatenate([chain.stats[key] for chain in chains])
    return stats


class _Recorder:
    """Gathers a chain's iterations. Of the warm-up, only the cost is counted."""

    def __init__(
        self, scan: Scan, warmup: int, draws: int, keep: Collection[str], keep_stats: bool
    ) -> None:
        self.simulator = scan[0][0].simulator
        self.draws = draws
        self.keep = keep
        self.position = -warmup  # of the next iteration among the draws
        self.costs = {block.name: Cost() for block, _ in scan}
        self.blocks_with_stats = [name for name in self.costs if keep_stats or name in keep]
        self.values: Values = {}
        self.stats: dict[str, Array] = {}
        # The groups' parameters that are not kept still get their means and variances.
        parameters = self.simulator.of_kind("parameter")
        self.moments_only = [n.name for n in parameters if n.plate and n.name not in keep]
        self.moments: dict[str, RunningMoments] = {}

    @property
    def iterations_left(self) -> int:
        return self.draws - self.position

    def add_iteration(self, state: Values, updates: dict[str, Update]) -> None:
        """Record one iteration of the loop."""
        for block, update in updates.items():
            self.costs[block] += update.cost
        if self.position >= 0:
            for block in self.blocks_with_stats:
                for statistic, value in updates[block].stats.items():
                    self._write(self.stats, f"{statistic}_{block}", value[None], 1)
            self._add_draws(state, 1)
        self.position += 1

    def add_stretch(self, stretch: Stretch) -> None:
        """Record many iterations of a compiled sweep, which may begin within the warm-up."""
        for block, cost in stretch.costs.items():
            self.costs[block] += cost
        warmup = min(max(-self.position, 0), stretch.iterations)
        self.position += warmup
        count = stretch.iterations - warmup
        if count:
            for block in self.blocks_with_stats:
                distances = stretch.distances[block][warmup:]
                self._write(self.stats, f"distance_{block}", distances, count)
            kept = {name: value[warmup:] for name, value in stretch.values.items()}
            self._add_draws(self.simulator.known | kept, count)
        self.position += count

    def chain(self) -> Chain:
        """All that has been recorded."""
        moments = {name: running.moments() for name, running in self.moments.items()}
        return Chain(self.values, self.stats, self.costs, moments=moments)

    def _add_draws(self, states: Values, count: int) -> None:
        for name in self.keep:
            self._write(self.values, name, self.simulator.value(name, states), count)
        for name in self.moments_only:
            for draw in states[name][:, None]:
                if name not in self.moments:
                    self.moments[name] = RunningMoments(draw)
                self.moments[name].add(draw)

    def _write(self, arrays: dict[str, Array], key: str, rows: Array, count: int) -> None:
        """Fill the next ``count`` rows of an array, whose type widens if theirs is wider."""
        if key not in arrays:
            arrays[key] = np.empty((self.draws, *rows.shape[1:]), rows.dtype)
        elif arrays[key].dtype != rows.dtype:
            arrays[key] = arrays[key].astype(np.result_type(arrays[key], rows), copy=False)
        arrays[key][self.position : self.position + count] = rows


def _require_movement(scan: Scan, chain: Chain) -> None:
    """Refuse a chain in which some block, or one of its groups, was never drawn."""
    for block, step in scan:
        cost = chain.costs[block.name]
        if cost.non_finite == cost.candidates > 0:
            raise AbcgError(
                f"no simulation for '{block.name}' was finite; check the simulator, its summary "
                "and the priors"
            )
        distance = chain.stats.get(f"distance_{block.name}")
        if distance is None:
            continue
        never_moved = np.flatnonzero(np.isnan(distance).all(axis=0))
        if len(never_moved):
            raise AbcgError(
                f"{block.describe(never_moved)} never moved in {len(distance):,} draws "
                f"({step}). Raise the tolerance, or use the best-of-N step"
            )
