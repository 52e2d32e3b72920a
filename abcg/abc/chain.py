"""Start chains of ABC-Gibbs apart from one another, and record them."""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice

import numpy as np

from abcg.abc.gibbs import Scan, iterate, rotated
from abcg.abc.resumable import resumable
from abcg.abc.steps.best import Best
from abcg.abc.steps.step import Stats, Update
from abcg.abc.swept import stretches
from abcg.errors import AbcgError
from abcg.graph.model import Sweep
from abcg.graph.node import Array, Values
from abcg.simulation.chain import Chain, Cost, far_apart
from abcg.simulation.moments import RunningMoments

SCOUTS, SCOUT_ITERATIONS = 16, 2  # enough to fall into a mode, and too short to leave it
APPROACH_TABLE, APPROACH_ITERATIONS = 100, 10  # bring a chain to where a tolerance can be met
PATIENCE, STARTS = 10, 30  # iterations to wait for finite simulations, and starts to try


def block_stats(chains: Sequence[Chain], block: str) -> Stats:
    """The statistics of one block's step, over the draws of all chains."""
    stored = [key for key in chains[0].stats if key.partition("_")[2] == block]
    return {k.partition("_")[0]: np.concatenate([c.stats[k] for c in chains]) for k in stored}


def unstuck(
    rng: np.random.Generator, plan: Scan, state: Values
) -> Iterator[tuple[Values, dict[str, Update]]]:
    """The chain from ``state``, or from another draw of the prior if nothing is finite there.

    A vague prior can underflow or overflow, and then no candidate of some block is ever finite.
    """
    wasted = {block.name: Cost() for block, _ in plan}
    for _ in range(STARTS):
        chain, early = iterate(rng, resumable(plan), state), []
        for iteration in islice(chain, PATIENCE):
            early.append(iteration)
            if not (stuck := _stuck(plan, iteration[1])):
                first = early[0][1]
                first |= {n: u._replace(cost=u.cost + wasted[n]) for n, u in first.items()}
                yield from early
                yield from chain
        wasted = {n: sum((updates[n].cost for _, updates in early), c) for n, c in wasted.items()}
        # Steps on a likelihood have found their place already.
        held = {n: state[n] for b, s in plan if s.needs.likelihood for n in b.spec.parameters}
        state = state | plan[0][0].simulator.prior(rng, 1, held)
    plan[0][0].simulator.executor.require_most_to_work()  # the likelier cause
    raise AbcgError(
        f"no simulation for {stuck} was finite, from any of {STARTS} starting points; check the "
        "simulator and its summary, and narrow any vague prior"
    )


def _stuck(plan: Scan, updates: dict[str, Update]) -> str:
    for block, _ in plan:
        update = updates[block.name]
        if update.cost.non_finite and (lost := np.isinf(update.stats.get("distance", 0))).any():
            return block.describe(np.flatnonzero(lost))
    return ""


def advance(
    rng: np.random.Generator,
    plan: Scan,
    state: Values,
    iterations: int,
    visit: Callable[[Values], object] = len,
) -> tuple[Values, Cost]:
    cost = Cost()
    for state, updates in islice(unstuck(rng, plan, state), iterations):  # noqa: B020
        visit(state)
        cost = sum((update.cost for update in updates.values()), cost)
    return state, cost


def forgiving(plan: Scan) -> Scan:
    """The plan with steps that move from anywhere: far from the data, no tolerance is met."""
    return [(b, Best(APPROACH_TABLE) if s.needs.nearby_start else s) for b, s in plan]


def starting_points(
    rng: np.random.Generator, plan: Scan, chains: int, origins: Sequence[Values] = ()
) -> tuple[list[Values], Cost]:
    """One start for each chain, as far apart as can cheaply be found.

    R-hat only sees modes that some chain is in, and the block that moves first tends to decide
    the mode. So short scouts leave from the prior, with the first block spread evenly over them,
    and the chains start from the most distant of the places where they end. If ``origins`` are
    given, the scouts leave from those.
    """
    simulator, easy = plan[0][0].simulator, forgiving(plan)
    strict = easy != list(plan)
    iterations = APPROACH_ITERATIONS if strict else 0 if chains == 1 else SCOUT_ITERATIONS
    scouts = [
        advance(
            rng,
            rotated(easy, scout),
            origins[scout % len(origins)] if origins else simulator.prior(rng, 1),
            iterations,
        )
        for scout in range(1 if chains == 1 else max(SCOUTS, chains))
    ]
    ends, costs = zip(*scouts, strict=True)
    return [ends[index] for index in far_apart(simulator, ends, chains)], sum(costs, Cost())


def run_chain(
    rng: np.random.Generator,
    on_progress: Callable[[int], object],
    *,
    plan: Scan,
    start: Values,
    warmup: int,
    draws: int,
    keep: Collection[str],
    keep_stats: bool,
    sweep: Sweep | None = None,
) -> Chain:
    """Run ``warmup + draws`` iterations, and record the nodes in ``keep`` over the last ones.

    A compiled ``sweep`` takes over once the chain is where simulations are finite.
    """
    simulator = plan[0][0].simulator
    values: Values = {}
    stats: dict[str, Array] = {}
    costs = {block.name: Cost() for block, _ in plan}

    def record(store: dict[str, Array], key: str, at: slice, rows: Array) -> None:
        if key not in store:
            store[key] = np.empty((draws, *rows.shape[1:]), rows.dtype)
        elif store[key].dtype != rows.dtype:
            store[key] = store[key].astype(np.result_type(store[key], rows), copy=False)
        store[key][at] = rows

    def track(rows: Values) -> None:
        for node in (n for n in simulator.of_kind("parameter") if n.plate and n.name not in keep):
            for row in rows[node.name][:, None]:
                (running.get(node.name) or running.setdefault(node.name, RunningMoments(row))).add(
                    row
                )

    done, state, running = -warmup, start, dict[str, RunningMoments]()
    for state, updates in islice(unstuck(rng, plan, start), warmup + draws):
        at = slice(done, done := done + 1)
        for name, update in updates.items():
            costs[name] += update.cost
            if done > 0 and (keep_stats or name in keep):
                for key, value in update.stats.items():
                    record(stats, f"{key}_{name}", at, value[None])
        for name in keep if done > 0 else ():
            record(values, name, at, simulator.value(name, state))
        if done > 0:
            track(state)
        on_progress(1)
        if sweep and not _stuck(plan, updates):
            break

    for rows, distances, spent in stretches(rng, plan, sweep, state, draws - done) if sweep else ():
        count = len(next(iter(rows.values())))
        kept, at = slice(max(-done, 0), None), slice(max(done, 0), done := done + count)
        for name, cost in spent.items():
            costs[name] += cost
            if done > 0 and (keep_stats or name in keep):
                record(stats, f"distance_{name}", at, distances[name][kept])
        track(later := {key: value[kept] for key, value in rows.items()})
        for name in keep if done > 0 else ():
            record(values, name, at, simulator.value(name, simulator.known | later))
        on_progress(count)

    for block, step in plan:
        cost, distance = costs[block.name], stats.get(f"distance_{block.name}")
        if cost.non_finite == cost.candidates > 0:
            raise AbcgError(
                f"no simulation for '{block.name}' was finite; check the simulator, its summary "
                "and the priors"
            )
        if distance is not None and (stuck := np.isnan(distance).all(axis=0)).any():
            raise AbcgError(
                f"{block.describe(np.flatnonzero(stuck))} never moved in {draws:,} draws "
                f"({step}). Raise the tolerance, or use the best-of-N step"
            )
    return Chain(values, stats, costs, moments={n: own.moments() for n, own in running.items()})
