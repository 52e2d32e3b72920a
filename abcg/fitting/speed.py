"""Whether a simulator is quick enough for an exact likelihood. No other choice uses a clock.

The verdict must be the simulator's, and not that of whatever else the machine is doing. So:

- a call is timed where it runs, and only the quickest of several counts;
- the time for which it was merely kept off a processor is taken out;
- a call that is slow only by waiting, as on another program or a busy disk, is timed again and
  again, in case that passes.

Large data make any likelihood slow. So the limits grow with the data, once plain arithmetic on them
would itself exceed those.

A run stores the verdict among its settings, and a checkpoint keeps it, so that neither a repeated
nor a resumed fit is timed again.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from abcg.graph import structure
from abcg.graph.cases import singly
from abcg.graph.executor import NODE, BaseExecutor, Callee
from abcg.graph.functions import Raised
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.mcmc.metropolis import affordable_tries
from abcg.simulation.executor import executor_of

Speed = Literal["quick", "slow", "very slow"]
SPEEDS: tuple[Speed, ...] = get_args(Speed)


@dataclass(frozen=True)
class Patience:
    """How long an exact fit may be expected to take, and how that is found. Times are seconds."""

    quick: float = 120.0  # beyond this, an emulator is better
    slow: float = 600.0  # and beyond this, even a learned likelihood
    # An emulator takes as long as plain arithmetic, so it cannot gain on a simulator of that.
    per_value: float = 1e-7  # of the data, for its noise
    per_product: float = 1e-8  # of such a value with one component of a parameter
    chains: int = 4  # that one call serves, for about two evaluations each
    tracing: float = 1.5e-4  # what reading the density adds to each call
    cases_one_by_one: int = 8  # that are timed, of a simulator that takes one at a time
    particles: int = 4096  # the most cases that are timed in one call, for a filter
    long_call: float = 2.0  # after one, no more cases are tried
    growth: int = 8  # of the cases from one timing to the next
    fewest_timings: int = 2  # of a call that seems slow, since the first may compile
    most_timings: int = 300  # of one that is slow by waiting
    longest_wait: float = 10.0  # for those, in all
    busy: float = 0.05  # the computation by which the crowding of the machine is measured


PATIENCE = Patience()


class Timing(NamedTuple):
    """The seconds that some calls took, by the clock and on the processor."""

    wall: float
    cpu: float


def measured(
    simulator: Simulator, node: Node, draws: Values, evaluations: int, probes: int = 1
) -> Speed:
    """The speed of a node's simulator at these ``draws``, for a fit of so many ``evaluations``.

    Each of those simulates the data so many times as it has ``probes``.
    """
    timed = partial(_timed, simulator, node, draws, evaluations, probes)
    return executor_of(simulator).once(f"the speed of {node.name}", timed)


def _timed(simulator: Simulator, node: Node, draws: Values, evaluations: int, probes: int) -> Speed:
    """Time calls like those of the chains, and reckon from that how long a whole fit would take."""
    groups = simulator.count(node.plate)
    values = int(np.isfinite(simulator.known[node.name]).sum())
    tries = affordable_tries(values * probes, PATIENCE.chains) if node.vectorized else 1
    cases = PATIENCE.chains * tries * groups * probes  # in one step of the chains
    steps = evaluations / (2 * PATIENCE.chains)
    tracing = PATIENCE.tracing * steps * (1 if node.vectorized else cases)
    arithmetic = steps * PATIENCE.chains * values * _seconds_for_a_value(simulator, node, draws)
    quick = max(PATIENCE.quick, arithmetic)
    slow = quick * PATIENCE.slow / PATIENCE.quick
    deadline = time.monotonic() + PATIENCE.longest_wait

    # A few cases first, so that a very slow simulator is not asked for a whole step.
    sizes = list(_growing(cases if node.vectorized else min(cases, PATIENCE.cases_one_by_one)))
    for size in sizes:
        calls = steps if node.vectorized else steps * cases / size
        limit = quick if size == sizes[-1] else slow
        call = partial(_time_of, simulator, node, _calls(simulator, node, draws, size))
        expected = tracing + calls * least_seconds(call, (limit - tracing) / calls, deadline)
        if expected > slow:
            return "very slow"
    return "quick" if expected <= quick else "slow"


def _seconds_for_a_value(simulator: Simulator, node: Node, draws: Values) -> float:
    """The most that a plain regression on the node's parameters takes, for one value of data."""
    above = structure.sources(simulator.nodes, node.parents)
    parameters = [each.name for each in simulator.of_kind("parameter") if each.name in above]
    components = sum(draws[name][0, 0].size for name in parameters)
    return PATIENCE.per_value + PATIENCE.per_product * components


def of_particles(simulator: Simulator, node: Node, draws: Values, simulations: float) -> Speed:
    """The speed of a node's simulator, for a filter that needs at least so many ``simulations``."""
    timed = partial(_timed_in_bulk, simulator, node, draws, simulations)
    return executor_of(simulator).once(f"the speed of the particles of {node.name}", timed)


def _timed_in_bulk(simulator: Simulator, node: Node, draws: Values, simulations: float) -> Speed:
    """Time ever larger calls, until a case is quick enough or the calls are long."""
    sizes = list(_growing(PATIENCE.particles if node.vectorized else 1))
    for size in sizes:
        enough = PATIENCE.slow * size / simulations
        call = partial(_time_of, simulator, node, _calls(simulator, node, draws, size))
        deadline = time.monotonic() + (PATIENCE.longest_wait if size == sizes[-1] else 0)
        seconds = least_seconds(call, enough, deadline)
        if seconds <= enough:
            return "quick"
        if seconds > PATIENCE.long_call:
            break
    return "very slow"


def _calls(simulator: Simulator, node: Node, draws: Values, cases: int) -> list[tuple[Any, Values]]:
    """The size and the arguments of each call that simulates about so many cases."""
    from abcg.likelihood.exact.trials import central_draws  # it needs SciPy's statistics

    groups = min(cases, simulator.count(node.plate))
    rows = math.ceil(cases / groups)
    values = central_draws(simulator, draws, rows)
    length = node.shape[-1] if node.lengths is None else int(node.lengths.mean())
    # One length stands for all, as in the quickest layouts of an exact likelihood.
    chosen = np.arange(groups) if node.lengths is None else np.flatnonzero(node.lengths >= length)
    batch = simulator.batch_of(node, np.resize(chosen, groups))
    if node.lengths is not None:
        batch = batch._replace(size=(*batch.size[:-1], length))
    size = (rows, *batch.size)
    with simulator.executor.recording():  # a derived parent may fail
        arguments = simulator.arguments(node, node.inputs, values, batch)
    if node.vectorized:
        return [(size, arguments)]
    lead = size[: -batch.data_axes]
    one = size[-batch.data_axes :]
    each = singly(lead, arguments, batch.data_axes, node.row_inputs)
    return [(one, case) for _, case in islice(each, cases)]


def _time_of(simulator: Simulator, node: Node, calls: list[tuple[Any, Values]]) -> Timing:
    """Time the calls wherever the executor makes them, which may be another process."""
    callee = Callee(NODE, node.name, node.function)
    executor = simulator.executor
    start = time.perf_counter()
    timing = next(executor.evaluate(callee, [partial(_stopwatch, executor, callee, calls)]))
    if isinstance(timing, Exception):  # a crash or a time-out
        return Timing(time.perf_counter() - start, 0.0)
    return timing


def _stopwatch(executor: BaseExecutor, callee: Callee, calls: list[tuple[Any, Values]]) -> Timing:
    """Make and time the calls. They cost no budget, since their number depends on the machine."""
    rng = np.random.default_rng(0)
    wall = time.perf_counter()
    cpu = time.thread_time()
    for size, arguments in calls:
        with suppress(Raised):  # a fit would wait for a failure too
            executor.trace(callee, (rng, size), arguments, 0)
    return Timing(time.perf_counter() - wall, time.thread_time() - cpu)


def least_seconds(call: Callable[[], Timing], enough: float, deadline: float) -> float:
    """The least time that a call takes. It stops at one that is quick ``enough``."""
    wall = math.inf
    cpu = math.inf
    for count in range(1, PATIENCE.most_timings + 1):
        timing = call()
        wall = min(wall, timing.wall)
        cpu = min(cpu, timing.cpu)
        if wall <= enough:
            return wall
        if count >= PATIENCE.fewest_timings and (cpu > enough or time.monotonic() > deadline):
            break
    kept_waiting = cpu * (_crowding() - 1)
    return max(cpu, wall - kept_waiting)


def _crowding() -> float:
    """How many times longer a computation now takes than it would with a processor to itself."""
    wall = time.perf_counter()
    cpu = time.thread_time()
    while time.thread_time() - cpu < PATIENCE.busy:
        pass
    return (time.perf_counter() - wall) / (time.thread_time() - cpu)


def _growing(largest: int) -> Iterator[int]:
    size = 1
    while size < largest:
        yield size
        size *= PATIENCE.growth
    yield largest
