"""The words in which a long fit tells its plan, and what would make it quicker.

``simulation/forecast.py`` decides whether and when they are said.
"""

from collections.abc import Mapping

from abcg.graph.simulator import Simulator
from abcg.likelihood.kinds import Kind
from abcg.simulation.executor import Executor

FEWER_DRAWS = "ask for fewer draws or chains"
WORKERS = "share the work among processors, with a Dask client= (--cores in the command)"


def note_tables(executor: Executor, simulator: Simulator, sampler: str, remedy: str) -> None:
    """Note the plan of a ``sampler`` that makes tables, whose own ``remedy`` comes first."""
    forecast = executor.forecast
    forecast.plan = f"{sampler}, on some {forecast.total:,} simulations"
    forecast.remedies = [remedy, *_for_simulating(executor, simulator)]


def note_likelihoods(
    executor: Executor, simulator: Simulator, kinds: Mapping[str, Kind], chains: str, sharded: bool
) -> None:
    """Note the plan of these ``chains`` on likelihoods, whose ``kinds`` may not be chosen yet."""
    forecast = executor.forecast
    likelihoods = [f"the {kind} likelihood of '{name}'" for name, kind in kinds.items()]
    forecast.plan = f"{chains}, by Metropolis on {' and '.join(likelihoods) or 'a likelihood'}"
    if not kinds or not {"emulated", "learned"}.isdisjoint(kinds.values()):
        remedies = _for_simulating(executor, simulator)
        remedies.append("give a smaller budget=, at the price of a larger error")
        if "learned" in kinds.values():
            remedies.append("give observed() a log_density=, if you know it")
    else:
        # The chains of one process evaluate such a likelihood together, so workers cannot help.
        remedies = [*_vectorising(simulator), FEWER_DRAWS]
        if sharded and executor.pool.client is None:
            remedies.append(WORKERS)
        remedies.append("make the simulator quicker, since every move calls it")
    forecast.remedies = remedies


def note_particles(executor: Executor, simulator: Simulator) -> None:
    """Note the plan of a fit whose likelihood a particle filter estimates."""
    forecast = executor.forecast
    forecast.plan = "importance sampling, with a particle filter at each point"
    forecast.remedies = [*_for_simulating(executor, simulator), "make the states' steps quicker"]


def _for_simulating(executor: Executor, simulator: Simulator) -> list[str]:
    workers = [WORKERS] if executor.pool.client is None else ["give the client more workers"]
    return [*_vectorising(simulator), *workers]


def _vectorising(simulator: Simulator) -> list[str]:
    names = [f"'{name}'" for name, node in simulator.nodes.items() if not node.vectorized]
    if not names:
        return []
    return [f"let {' and '.join(names)} take arrays, and leave out vectorized=False"]
