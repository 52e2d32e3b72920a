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

from contextlib import suppress
from dataclasses import replace

import numpy as np

from abcg.errors import AbcgError, Unsuitable, Untraceable
from abcg.fitting import crossed, densities, linearising
from abcg.fitting.densities import CONFIRMATION
from abcg.fitting.request import Choice, Request
from abcg.fitting.reuse import Restored, restored
from abcg.graph.match import summaries_of_the_data
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.likelihood.exact.linear.pattern import TooCostly
from abcg.likelihood.exact.trials import central_draws
from abcg.likelihood.kalman.linearised import LinearisedLikelihood
from abcg.likelihood.trained import Trained
from abcg.simulation.executor import executor_of
from abcg.tracing.declared import parameters_above


class InexactStates(Unsuitable):
    """The exact likelihood of data with states fails at the posterior. A filter may still serve."""


class LacksLikelihood(AbcgError):
    """A node cannot have the kind of likelihood that is insisted on."""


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
        if request.kind == "filtered" and not node.has_states:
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
    for_scores: bool = False,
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
        if not node.has_states:
            raise
    with suppress(Untraceable):  # its guided particles are not starved by precise data
        density = LinearisedLikelihood.found(rng, simulator, node, draws)
        if linearising.is_close(rng, density, simulator, draws, for_scores):
            return densities.at_the_data(simulator, Choice(node, "filtered", density=density))
    return densities.by_particles(rng, simulator, node, draws)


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
            if choice.kind == "exact" and request.kind is None and choice.node.has_states:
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
            confirming=densities.confirming_simulations(simulator, choice.node, "very slow"),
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
    if request.kind != "filtered" and (request.states_may_be_exact or not node.has_states):
        try:
            return _with_exact_noise(rng, simulator, node, request, draws)
        except Untraceable:
            if request.kind or not node.has_states:
                raise
        _require_no_obstacle(simulator, node, request)
    reason = request.against_particles(node)
    # Particles are exact, but must integrate out each group's parameters, which chains can move.
    has_group_parameters = any(
        simulator.nodes[name].plate for name in parameters_above(simulator, node)
    )
    if request.may_linearise and (reason or (has_group_parameters and request.kind is None)):
        with suppress(Untraceable):
            return densities.by_linearising(rng, simulator, node, request, draws)
    if reason:
        raise Untraceable(reason)
    return densities.by_particles(rng, simulator, node, draws)


def _with_exact_noise(
    rng: np.random.Generator, simulator: Simulator, node: Node, request: Request, draws: Values
) -> Choice:
    """An exact or an emulated likelihood. It raises ``Untraceable`` if there is neither."""
    if request.kind is None and node.log_density is None:
        _require_no_obstacle(simulator, node, request)
    if request.kind != "emulated":
        with suppress(Untraceable):
            return densities.by_kalman_filter(rng, simulator, node, request, draws)
    try:
        return densities.traced_or_given(rng, simulator, node, request, draws)
    except Untraceable as reason:
        if request.kind == "emulated":
            raise
        try:
            return densities.linear(rng, simulator, node, request, draws)
        except TooCostly:
            raise
        except Untraceable:
            raise reason from None  # it quotes the line at fault


def _require_no_obstacle(simulator: Simulator, node: Node, request: Request) -> None:
    """Raise ``Untraceable`` where, by default, a simulator is not even read."""
    if node.summary or node.summary_for:
        raise Untraceable("its data have a summary")
    if node.name in request.inherited:
        raise Untraceable("the checkpoint holds simulations of its data")
    if executor_of(simulator).ledger.left < CONFIRMATION.least_to_trace:
        raise Untraceable("the budget is too small to trace it")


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
