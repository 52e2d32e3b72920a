"""The ways to read a node's likelihood from its own functions, which ``choice.py`` tries in turn.

Each finds a density, confirms it, and sees whether its calls can be afforded. It returns a
``Choice``, or raises ``Untraceable`` with the reason.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcg.errors import AbcgError, Unsuitable, Untraceable
from abcg.fitting.request import Choice, Request
from abcg.fitting.speed import Speed
from abcg.graph.functions import is_trusted
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.likelihood.emulated.learner import EmulationLearner
from abcg.likelihood.exact import GROUPS_TO_FIND, DeclaredLikelihood, TracedLikelihood, find_exact
from abcg.likelihood.exact.linear.likelihood import LinearLikelihood
from abcg.likelihood.exact.linear.noise_map import NormalParameter
from abcg.likelihood.exact.linear.pattern import FEWEST_PROBES, TooCostly
from abcg.likelihood.exact.record import NoiseRecord
from abcg.likelihood.exact.traced import GROUPS_TO_CONFIRM
from abcg.likelihood.filtered.likelihood import FilteredLikelihood
from abcg.likelihood.kalman import shift
from abcg.likelihood.kalman.confirmation import find_draws
from abcg.likelihood.kalman.linear import KalmanLikelihood
from abcg.likelihood.kalman.linearised import LinearisedLikelihood
from abcg.likelihood.protocol import BoundLikelihood
from abcg.mcmc.metropolis import FREE_TERMS
from abcg.simulation.executor import executor_of


@dataclass(frozen=True)
class Confirmation:
    """How many simulations are spent on making sure that a likelihood suits its simulator."""

    least_to_trace: int = 200  # a smaller budget cannot spare what tracing takes
    share: float = 0.02  # of a budget, for each confirmation of a density
    fewest: int = 12  # in one confirmation
    data_sets_if_slow: int = 100  # which then take a second or two
    afterwards: int = 200  # for a comparison or a prediction
    of_a_filter: int = 2000  # which is little beside one round of its sampler
    for_independence: int = 200  # in each of the two tests of crossed rows


CONFIRMATION = Confirmation()


VALUES_SOON_LEARNED = 10_000  # of data; with more, a learned fit takes minutes too


def traced_or_given(
    rng: np.random.Generator, simulator: Simulator, node: Node, request: Request, draws: Values
) -> Choice:
    """A likelihood whose density is given or traced, or an emulator with that noise."""
    ledger = executor_of(simulator).ledger
    # An emulator learns the numbers of the simulator's own draws, which no given density shows.
    read = replace(node, log_density=None) if request.kind == "emulated" else node
    density = find_exact(rng, simulator, read, draws, GROUPS_TO_FIND)

    # A budget or a request says how dear a call is. With neither, the simulator is timed.
    is_timed = request.kind is None and ledger.budget is None
    speed = request.speed(node) if is_timed else "quick"
    slow = speed == "very slow" or (request.kind == "emulated" and ledger.budget is None)
    confirming = request.confirming or confirming_simulations(
        simulator, node, "very slow" if slow else speed
    )
    density.confirmed(rng, simulator, draws, confirming)
    choice = Choice(node, "exact", density=density, confirming=confirming, slow=slow)
    if isinstance(density, DeclaredLikelihood):  # it calls no simulator
        assert node.function is not None and node.log_density is not None
        is_built_in = is_trusted(node.function) and is_trusted(node.log_density)
        can_simulate_more = is_timed and speed != "very slow"
        if density.routing is None and can_simulate_more and not is_built_in:
            thorough = max(confirming, density.simulations_to_test(simulator))
            choice = replace(choice, confirming=request.confirming or thorough)
        return at_the_data(simulator, choice)

    calls = request.exact_calls(node)
    if _can_afford_exact(node, request, speed, calls, ledger.left - confirming):
        return at_the_data(simulator, replace(choice, calls=calls))
    reason = _why_not_exact(request, is_timed)
    if record := _record(rng, simulator, node, density, draws):
        return replace(choice, kind="emulated", reason=reason, record=record)
    if speed == "slow":  # the wait is worth the exact noise
        return at_the_data(simulator, choice)
    obstacle = "its draws cannot be emulated one by one"
    raise Untraceable(obstacle if request.kind else f"{reason}, and {obstacle}")


def linear(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    request: Request,
    draws: Values,
    integrated: Sequence[NormalParameter] = (),
) -> Choice:
    """The exact likelihood of a simulator that is linear in normal draws, or else ``Untraceable``.

    It cannot be emulated, so a slow simulator is waited for, unless learning would be far quicker.
    """
    ledger = executor_of(simulator).ledger
    is_insisted = request.kind == "exact"
    if not is_insisted and 2 * FEWEST_PROBES * request.exact_calls(node) > ledger.left:
        raise Untraceable("it is on a budget")
    density = LinearLikelihood.found(
        rng, simulator, node, draws, at_any_cost=is_insisted, parameters=integrated
    )
    is_timed = request.kind is None and ledger.budget is None
    speed = request.speed(node, density.probes) if is_timed else "quick"
    is_quick_to_learn = node.vectorized and simulator.known[node.name].size < VALUES_SOON_LEARNED
    if speed == "very slow" or (speed == "slow" and is_quick_to_learn and not integrated):
        raise TooCostly("its simulator is too slow for that")
    confirming = request.confirming or confirming_simulations(simulator, node, speed)
    density.confirmed(rng, simulator, draws, confirming)
    bound = density.bind(simulator)
    calls = bound.probes * request.exact_calls(node)
    if not _can_afford_exact(node, request, "quick", calls, ledger.left - confirming):
        raise TooCostly("it is on a budget")
    choice = Choice(node, "exact", density=density, confirming=confirming, calls=calls)
    return at_the_data(simulator, choice, bound)


def by_kalman_filter(
    rng: np.random.Generator, simulator: Simulator, node: Node, request: Request, draws: Values
) -> Choice:
    """The exact likelihood of a linear state. It raises ``Untraceable`` for any other node.

    The simulator is not timed, since the filter takes in one call the steps that it loops over.
    """
    density = KalmanLikelihood(node.name, find_draws(rng, simulator, node, draws))
    confirming = request.confirming or confirming_simulations(simulator, node, "quick")
    density.confirmed(rng, simulator, draws, confirming)
    calls = request.exact_calls(node) * density.simulations
    left = executor_of(simulator).ledger.left - confirming
    if not _can_afford_exact(node, request, "quick", calls, left):
        raise Untraceable(_why_not_exact(request, is_timed=False))
    choice = Choice(node, "exact", density=density, confirming=confirming, calls=calls)
    return at_the_data(simulator, choice)


def by_linearising(
    rng: np.random.Generator, simulator: Simulator, node: Node, request: Request, draws: Values
) -> Choice:
    """The likelihood of a state with normal steps and data, or else ``Untraceable``."""
    calls = request.exact_calls(node)
    confirming = shift.SIMULATIONS * simulator.count(node.plate)
    if 2 * calls + confirming > executor_of(simulator).ledger.left:
        raise Untraceable("it is on a budget")
    density = LinearisedLikelihood.found(rng, simulator, node, draws)
    choice = Choice(node, "filtered", density=density, confirming=confirming, calls=calls)
    return at_the_data(simulator, choice)


def by_particles(
    rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
) -> Choice:
    """The likelihood that a particle filter estimates. It raises ``Untraceable`` if none can."""
    density = FilteredLikelihood.found(rng, simulator, node, draws)
    density.confirmed(rng, simulator, draws, CONFIRMATION.of_a_filter)
    bound = density.bind(simulator)
    confirming = CONFIRMATION.of_a_filter
    return Choice(
        node, "filtered", density=density, bound=bound, cost=bound.cost, confirming=confirming
    )


def at_the_data(
    simulator: Simulator, choice: Choice, bound: BoundLikelihood | None = None
) -> Choice:
    """A choice with a density, at the model's data. That may be ``bound`` to them already."""
    assert choice.density is not None
    bound = bound or choice.density.bind(simulator)
    # On a budget no call is free, and the chains must make no idle one.
    pays_for_calls = choice.calls > 0 and executor_of(simulator).ledger.budget is not None
    cost = max(bound.cost, FREE_TERMS) if pays_for_calls else bound.cost
    return replace(choice, bound=bound, cost=cost)


def confirming_simulations(simulator: Simulator, node: Node, speed: Speed) -> int:
    """How many simulations confirm a density."""
    budget = executor_of(simulator).ledger.budget
    if budget is not None:
        return int(np.clip(CONFIRMATION.share * budget, CONFIRMATION.fewest, GROUPS_TO_CONFIRM))
    if speed == "quick":
        return GROUPS_TO_CONFIRM
    data_sets = CONFIRMATION.data_sets_if_slow if speed == "slow" else 1
    return int(
        np.clip(data_sets * simulator.count(node.plate), CONFIRMATION.fewest, GROUPS_TO_CONFIRM)
    )


def _can_afford_exact(node: Node, request: Request, speed: Speed, calls: int, left: float) -> bool:
    """Whether the chains may call the simulator. By default they take at most half of a budget."""
    if request.kind != "exact":
        return request.kind is None and speed == "quick" and 2 * calls <= left
    if calls > left:
        raise AbcgError(
            f"the exact likelihood of '{node.name}' may need {calls:,} simulations, which the "
            "budget does not leave. Raise it, or leave out likelihood='exact'"
        )
    return True


def _why_not_exact(request: Request, is_timed: bool) -> str:
    if request.kind == "emulated":
        return "an emulator was asked for"
    return "its simulator is too slow for that" if is_timed else "it is on a budget"


def _record(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    density: TracedLikelihood,
    draws: Values,
) -> NoiseRecord | None:
    """What an emulator would learn, if one can serve these data."""
    record = density.record(rng, simulator, draws)
    try:
        if record:
            EmulationLearner(simulator, node, record)
    except Unsuitable:
        return None
    return record
