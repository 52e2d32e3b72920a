"""The rule by which an observed node gets its kind of likelihood. Nothing else chooses one.

A node gets the best kind that it allows:

- *exact*, if its density is given, or can be read from a simulator whose calls can be afforded;
- *emulated*, if it can be read, but the simulator is slow or the budget small;
- *filtered*, if its data follow hidden states, and their density given those can be read: by
  particles, or by a linearised Kalman filter;
- *learned*, otherwise, with the reason.

A choice is made on draws from the prior. ``attempt.py`` judges it again at the posterior, and comes
back here for the next best if it fails.

The rule never asks where calls are made, so a time-out, a checkpoint or a client changes nothing.
Its one use of a clock is ``speed.py``, whose verdict is stored with the run.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from abcg.errors import AbcgError, Unsuitable, Untraceable
from abcg.fitting import crossed, linearising
from abcg.fitting.reuse import Restored, restored
from abcg.fitting.speed import Speed
from abcg.graph.match import summaries_of_the_data
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.graph.values import Values
from abcg.likelihood.emulated.learner import EmulationLearner
from abcg.likelihood.exact import GROUPS_TO_FIND, DeclaredLikelihood, TracedLikelihood, find_exact
from abcg.likelihood.exact.linear.likelihood import LinearLikelihood
from abcg.likelihood.exact.linear.noise_map import NormalParameter
from abcg.likelihood.exact.linear.pattern import FEWEST_PROBES, TooCostly
from abcg.likelihood.exact.record import NoiseRecord
from abcg.likelihood.exact.traced import GROUPS_TO_CONFIRM
from abcg.likelihood.exact.trials import central_draws
from abcg.likelihood.filtered.bound import BoundFilter
from abcg.likelihood.filtered.likelihood import FilteredLikelihood, has_states
from abcg.likelihood.kalman import shift
from abcg.likelihood.kalman.confirmation import find_draws
from abcg.likelihood.kalman.linear import KalmanLikelihood
from abcg.likelihood.kalman.linearised import LinearisedLikelihood
from abcg.likelihood.kinds import Kind
from abcg.likelihood.learned.learner import DensityLearner
from abcg.likelihood.learner import Learner
from abcg.likelihood.protocol import BoundLikelihood, Confirmable
from abcg.likelihood.trained import Trained
from abcg.mcmc.metropolis import FREE_TERMS
from abcg.simulation.executor import executor_of
from abcg.tracing.declared import parameters_above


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


class InexactStates(Unsuitable):
    """The exact likelihood of data with states fails at the posterior. A filter may still serve."""


class LacksLikelihood(AbcgError):
    """A node cannot have the kind of likelihood that is insisted on."""


@dataclass(frozen=True)
class Request:
    """What a likelihood is wanted for."""

    kind: Kind | None = None  # insisted on
    earlier: Mapping[str, Trained] = field(default_factory=dict)  # an earlier run's, by node
    inherited: Collection[str] = ()  # nodes whose simulated data a checkpoint already holds
    confirming: int | None = None  # simulations that confirm a density, if not the usual number
    # For a node: the simulations that an exact fit would take, and the speed of its simulator.
    exact_calls: Callable[[Node], int] = lambda node: 0
    speed: Callable[..., Speed] = lambda node, probes=1: "quick"
    against_particles: Callable[[Node], str] = lambda node: ""  # why it gets no particle filter
    states_may_be_exact: bool = True  # unless that has failed at the posterior
    may_linearise: bool = True  # unless a linearised Kalman filter has proved poor


@dataclass(frozen=True, eq=False)
class Choice:
    """The likelihood of one node. It is ``bound`` to the data, or else is still to be learned."""

    node: Node
    kind: Kind
    reason: str = ""  # why it is not exact
    density: Confirmable | None = None  # the exact likelihood, or the source of an emulator's noise
    record: NoiseRecord | None = None  # what an emulator learns
    summaries: Sequence[Summary] = ()  # what is learned in place of the data
    earlier: Restored | None = None  # an earlier run's likelihood, to use or to go on from
    bound: BoundLikelihood | None = None  # `density` or `earlier`, at the model's data
    cost: float = 0.0  # of one evaluation of that, in values of a normal density
    confirming: int = 0  # simulations that confirm the density at the posterior
    calls: int = 0  # simulations that the chains need of a budget
    slow: bool = False  # the checks should spare its simulator

    @property
    def is_reused(self) -> bool:
        """Whether an earlier run's likelihood serves as it is."""
        return self.earlier is not None and self.bound is not None

    @property
    def is_noisy(self) -> bool:
        """Whether it is only estimated, by particles, so that no Markov chain can run on it."""
        return isinstance(self.bound, BoundFilter)

    @property
    def is_linearised(self) -> bool:
        """Whether it is that of a linearised Kalman filter, whose error must be measured."""
        return isinstance(self.density, LinearisedLikelihood)

    def learner(self, simulator: Simulator, measured: bool = True) -> Learner:
        """A new learner for this choice. It raises ``Unsuitable`` for data that it cannot serve."""
        if self.record:
            return EmulationLearner(simulator, self.node, self.record)
        return DensityLearner(simulator, self.node, self.summaries, measured)


def choose(
    rng: np.random.Generator, simulator: Simulator, node: Node, request: Request, draws: Values
) -> Choice:
    """The likelihood of ``node``, tried at these ``draws`` of the parameters.

    It raises ``AbcgError`` if the kind that is insisted on cannot be had, and ``Unsuitable`` if
    no kind can.
    """
    if node.name in request.earlier:
        earlier = restored(rng, request.earlier[node.name], simulator, node, draws)
        choice = _reused(simulator, node, earlier)
    elif request.kind == "learned":
        choice = learned(simulator, node, request, reason="")
    else:
        if request.kind == "filtered" and not has_states(node):
            request = replace(request, kind=None)  # what is insisted on concerns the others
        try:
            choice = _from_its_draws(rng, simulator, node, request, draws)
        except Untraceable as reason:
            choice = learned(simulator, node, request, str(reason))
    _require_rows_apart(
        rng, simulator, choice, central_draws(simulator, draws, CONFIRMATION.fewest)
    )
    return choice


def of_a_run(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    held: Trained | None,
    draws: Values,
    *,
    fitted_model: bool,
) -> Choice:
    """The likelihood with which a run is compared or predicted: the one it ``held``, or the exact.

    Data with states and no exact likelihood get the filtered one. It raises ``Untraceable`` if
    there is none. ``fitted_model`` says that the model has been held against the run's fingerprint.
    """
    if held:
        earlier = restored(rng, held, simulator, node, draws, for_its_run=fitted_model)
        return _reused(simulator, node, earlier)
    request = Request(kind="exact", confirming=CONFIRMATION.afterwards)
    try:
        return _with_exact_noise(rng, simulator, node, request, draws)
    except Untraceable:
        if not has_states(node):
            raise
    with suppress(Untraceable):  # its guided particles are not starved by precise data
        density = LinearisedLikelihood.found(rng, simulator, node, draws)
        if linearising.is_close(rng, density, simulator, draws):
            return _bound(simulator, Choice(node, "filtered", density=density))
    return _by_particles(rng, simulator, node, draws)


def confirmed(
    rng: np.random.Generator, simulator: Simulator, choice: Choice, request: Request, draws: Values
) -> Choice:
    """The same choice if it holds at the posterior's ``draws`` too, and otherwise the next best."""
    if choice.density:
        try:
            choice.density.confirmed(rng, simulator, draws, choice.confirming)
        except Untraceable as reason:
            if choice.is_linearised:  # a particle filter may serve, and that needs a new plan
                raise linearising.PoorLinearisation(str(reason)) from None
            if choice.kind == "exact" and request.kind is None and has_states(choice.node):
                raise InexactStates(str(reason)) from None
            return learned(simulator, choice.node, request, str(reason))
    _require_rows_apart(rng, simulator, choice, draws)
    return choice


def learned(simulator: Simulator, node: Node, request: Request, reason: str) -> Choice:
    """A likelihood that is learned from the data, or from their summary if they have one."""
    if request.kind not in (None, "learned"):
        raise LacksLikelihood(
            f"'{node.name}' has no {request.kind} likelihood: {reason}. Leave out "
            f"likelihood='{request.kind}' to have it learned, or give observed() a log_density="
        )
    declared = (node.summary, *node.summary_for.values())
    if any(summary and callable(summary.distance) for summary in declared):
        raise Unsuitable(f"the summary of '{node.name}' has a distance of its own")
    summaries = summaries_of_the_data(simulator, node, overall=False)
    if summaries and node.crossed:
        raise Unsuitable(f"the summary of '{node.name}' mixes the rows of several of them")
    choice = Choice(node, "learned", reason, summaries=summaries)
    choice.learner(simulator)  # it refuses now what it could not serve later
    return choice


def learned_further(simulator: Simulator, choice: Choice) -> Choice:
    """The choice that replaces an earlier run's likelihood, where that does not cover the fit."""
    earlier = choice.earlier
    assert earlier is not None
    if earlier.record:
        return Choice(
            choice.node,
            "emulated",
            density=earlier.traced,
            record=earlier.record,
            confirming=_confirming(simulator, choice.node, "very slow"),
        )
    can_stand_in = choice.bound is not None and not choice.node.crossed
    afresh = learned(simulator, choice.node, Request(), reason="")
    return replace(afresh, earlier=earlier if can_stand_in else None)


def _reused(simulator: Simulator, node: Node, earlier: Restored) -> Choice:
    """An earlier run's likelihood as it is, unless it cannot even be bound to these data."""
    choice = Choice(node, earlier.trained.likelihood.kind, earlier=earlier)
    try:
        bound = earlier.trained.likelihood.bind(simulator)
    except Unsuitable:
        return learned_further(simulator, choice)
    return replace(choice, bound=bound, cost=bound.cost)


def _from_its_draws(
    rng: np.random.Generator, simulator: Simulator, node: Node, request: Request, draws: Values
) -> Choice:
    """The best likelihood that need not be learned. It raises ``Untraceable`` if there is none."""
    if request.kind != "filtered" and (request.states_may_be_exact or not has_states(node)):
        try:
            return _with_exact_noise(rng, simulator, node, request, draws)
        except Untraceable:
            if request.kind or not has_states(node):
                raise
        _require_no_obstacle(simulator, node, request)
    reason = request.against_particles(node)
    # Particles are exact, but must integrate out each group's parameters, which chains can move.
    has_group_parameters = any(
        simulator.nodes[name].plate for name in parameters_above(simulator, node)
    )
    if request.may_linearise and (reason or (has_group_parameters and request.kind is None)):
        with suppress(Untraceable):
            return _by_linearising(rng, simulator, node, request, draws)
    if reason:
        raise Untraceable(reason)
    return _by_particles(rng, simulator, node, draws)


def _with_exact_noise(
    rng: np.random.Generator, simulator: Simulator, node: Node, request: Request, draws: Values
) -> Choice:
    """An exact or an emulated likelihood. It raises ``Untraceable`` if there is neither."""
    if request.kind is None and node.log_density is None:
        _require_no_obstacle(simulator, node, request)
    if request.kind != "emulated":
        with suppress(Untraceable):
            return _by_kalman_filter(rng, simulator, node, request, draws)
    try:
        return _traced_or_given(rng, simulator, node, request, draws)
    except Untraceable as reason:
        if request.kind == "emulated":
            raise
        try:
            return linear(rng, simulator, node, request, draws)
        except TooCostly:
            raise
        except Untraceable:
            raise reason from None  # it quotes the line at fault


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
    confirming = request.confirming or _confirming(simulator, node, speed)
    density.confirmed(rng, simulator, draws, confirming)
    bound = density.bind(simulator)
    calls = bound.probes * request.exact_calls(node)
    if not _can_afford_exact(node, request, "quick", calls, ledger.left - confirming):
        raise TooCostly("it is on a budget")
    choice = Choice(node, "exact", density=density, confirming=confirming, calls=calls)
    return _bound(simulator, choice, bound)


def _traced_or_given(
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
    confirming = request.confirming or _confirming(simulator, node, "very slow" if slow else speed)
    density.confirmed(rng, simulator, draws, confirming)
    choice = Choice(node, "exact", density=density, confirming=confirming, slow=slow)
    if isinstance(density, DeclaredLikelihood):  # it calls no simulator
        return _bound(simulator, choice)

    calls = request.exact_calls(node)
    if _can_afford_exact(node, request, speed, calls, ledger.left - confirming):
        return _bound(simulator, replace(choice, calls=calls))
    reason = _why_not_exact(request, is_timed)
    if record := _record(rng, simulator, node, density, draws):
        return replace(choice, kind="emulated", reason=reason, record=record)
    if speed == "slow":  # the wait is worth the exact noise
        return _bound(simulator, choice)
    obstacle = "its draws cannot be emulated one by one"
    raise Untraceable(obstacle if request.kind else f"{reason}, and {obstacle}")


def _by_kalman_filter(
    rng: np.random.Generator, simulator: Simulator, node: Node, request: Request, draws: Values
) -> Choice:
    """The exact likelihood of a linear state. It raises ``Untraceable`` for any other node.

    The simulator is not timed, since the filter takes in one call the steps that it loops over.
    """
    density = KalmanLikelihood(node.name, find_draws(rng, simulator, node, draws))
    confirming = request.confirming or _confirming(simulator, node, "quick")
    density.confirmed(rng, simulator, draws, confirming)
    calls = request.exact_calls(node) * density.simulations
    left = executor_of(simulator).ledger.left - confirming
    if not _can_afford_exact(node, request, "quick", calls, left):
        raise Untraceable(_why_not_exact(request, is_timed=False))
    choice = Choice(node, "exact", density=density, confirming=confirming, calls=calls)
    return _bound(simulator, choice)


def _by_linearising(
    rng: np.random.Generator, simulator: Simulator, node: Node, request: Request, draws: Values
) -> Choice:
    """The likelihood of a state with normal steps and data, or else ``Untraceable``."""
    calls = request.exact_calls(node)
    confirming = shift.SIMULATIONS * simulator.count(node.plate)
    if 2 * calls + confirming > executor_of(simulator).ledger.left:
        raise Untraceable("it is on a budget")
    density = LinearisedLikelihood.found(rng, simulator, node, draws)
    choice = Choice(node, "filtered", density=density, confirming=confirming, calls=calls)
    return _bound(simulator, choice)


def _by_particles(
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


def _require_no_obstacle(simulator: Simulator, node: Node, request: Request) -> None:
    """Raise ``Untraceable`` where, by default, a simulator is not even read."""
    if node.summary or node.summary_for:
        raise Untraceable("its data have a summary")
    if node.name in request.inherited:
        raise Untraceable("the checkpoint holds simulations of its data")
    if executor_of(simulator).ledger.left < CONFIRMATION.least_to_trace:
        raise Untraceable("the budget is too small to trace it")


def _bound(simulator: Simulator, choice: Choice, bound: BoundLikelihood | None = None) -> Choice:
    """A choice with a density, at the model's data. That may be ``bound`` to them already."""
    assert choice.density is not None
    bound = bound or choice.density.bind(simulator)
    # On a budget no call is free, and the chains must make no idle one.
    pays_for_calls = choice.calls > 0 and executor_of(simulator).ledger.budget is not None
    cost = max(bound.cost, FREE_TERMS) if pays_for_calls else bound.cost
    return replace(choice, bound=bound, cost=cost)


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


def _confirming(simulator: Simulator, node: Node, speed: Speed) -> int:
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


def _require_rows_apart(
    rng: np.random.Generator, simulator: Simulator, choice: Choice, draws: Values
) -> None:
    """Where groups cross, refuse rows that are tied. An emulator would be found rough instead."""
    if not choice.node.crossed:
        return
    if choice.density and choice.bound:
        crossed.require_separable(rng, simulator, choice.node, choice.bound, draws)
    elif choice.kind == "learned" and choice.bound is None:
        affordable = CONFIRMATION.share * executor_of(simulator).ledger.left
        count = max(2, int(min(CONFIRMATION.for_independence, affordable)))
        crossed.require_independent(rng, simulator, choice.node, draws, count)
